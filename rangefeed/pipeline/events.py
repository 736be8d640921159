"""What the pipeline yields."""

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
    """How a range image looks onto the ground."""

    pose: Pose
    camera: FrameCamera
    to_camera: Floats  # 3 × 3, from range pixels to the camera's
    ground_hae: float | None = None  # the middle height of what it sees
    warnings: QualityWarnings = ()


@dataclass(slots=True, eq=False)
class Frame(Matched[AssembledFrame]):
    """A range frame, as soon as its video frame is known. `view` uses the poses known by then."""

    image: RangeFrame
    view: GroundView | NoPose
    warnings: QualityWarnings = ()


@dataclass(frozen=True, slots=True, eq=False)
class LocatedFrame:
    """The same frame again, once the pose after its time has come too."""

    frame: Frame
    warnings: QualityWarnings = ()  # those that `Frame` did not have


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
    registration: Registration
    video_shape: Shape | None


Event = Frame | LocatedFrame | Point | Platform | RegistrationEvent | VideoFrame | KeyFrame | Fault
