"""The events that the pipeline yields. Products, counters and the page are all made from them.

Frame               a range image, with its video frame and its place on the ground
LocatedFrame        the same frame again, once its pose is final; only if that is asked for
Point               a single-point range measurement, with its place on the ground
Platform            the aircraft's position, attitude and footprint, from one pose set
RegistrationEvent   an ST 1601 geo-registration result
VideoFrame          a video frame's times and size
KeyFrame            a whole coded key frame; only while the page shows video
Fault               a problem in the stream
"""

from dataclasses import dataclass

from rangefeed.codecs.faults import Fault
from rangefeed.codecs.st1002 import SinglePoint
from rangefeed.geometry.accuracy import Accuracy
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.projective import Shape
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.align.video_matching import Matched
from rangefeed.pipeline.frames.measurement import AssembledFrame, PointMeasurement
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.pipeline.ingest.ingested import KeyFrame, VideoFrame
from rangefeed.pipeline.pose import NoPose, Platform, Pose, Registration
from rangefeed.pipeline.quality import QualityWarnings


@dataclass(frozen=True, slots=True, eq=False)
class GroundView:
    """The pose and camera that place a range image on the ground."""

    pose: Pose
    camera: FrameCamera
    to_camera: Floats  # 3 × 3, from range pixels to the camera's
    ground_hae: float | None = None  # the sampled pixels' median height, above the ellipsoid
    warnings: QualityWarnings = ()


@dataclass(slots=True, eq=False)
class Frame(Matched[AssembledFrame]):
    """A range frame with its video frame, and its place as the poses so far give it.

    A live frame comes out as soon as its wait for video is over. A recording's waits for its pose
    too.
    """

    image: RangeFrame
    view: GroundView | NoPose
    warnings: QualityWarnings = ()


@dataclass(frozen=True, slots=True, eq=False)
class LocatedFrame:
    """A frame that was located once its pose was final, or the wait for that was over."""

    frame: Frame
    warnings: QualityWarnings = ()  # only those that the first `Frame` did not carry


@dataclass(frozen=True, slots=True, eq=False)
class GroundPoint:
    """A single point's place on the ground."""

    pose: Pose
    ecef: Floats
    accuracy: Accuracy | None
    warnings: QualityWarnings = ()


@dataclass(slots=True, eq=False)
class Point(Matched[PointMeasurement]):
    """A single-point measurement and its place on the ground."""

    measurement: SinglePoint  # with the image's centre for a coordinate that was not sent
    fix: GroundPoint | NoPose
    warnings: QualityWarnings = ()


@dataclass(frozen=True, slots=True, eq=False)
class RegistrationEvent:
    """An ST 1601 result, with the size of the video that its tie points refer to."""

    registration: Registration
    video_shape: Shape | None


Event = Frame | LocatedFrame | Point | Platform | RegistrationEvent | VideoFrame | KeyFrame | Fault
