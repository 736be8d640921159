"""What the pipeline yields."""

from dataclasses import dataclass
from typing import Any

from rangefeed.codecs.faults import Fault
from rangefeed.codecs.st1002 import RangeKind, SinglePoint
from rangefeed.geometry.accuracy import Accuracy
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.projective import Shape
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.align.video_matching import VideoMatch
from rangefeed.pipeline.deferred import DeferredTask
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.pipeline.ingest.ingested import KeyFrame, StreamId, VideoFrame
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


@dataclass(frozen=True, slots=True, eq=False)
class Frame:
    """A range frame, as soon as its video frame is known. `view` is as known by then."""

    image: RangeFrame
    stream: StreamId
    program: int | None
    sections: int
    steps: tuple[float | None, float | None]  # the producer's own, of range and of sigma
    arrived: float
    parent_shape: Shape | None
    video: VideoMatch | None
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


@dataclass(frozen=True, slots=True, eq=False)
class Point:
    time_us: int
    measurement: SinglePoint
    kind: RangeKind
    from_sensor: bool | None
    stream: StreamId
    program: int | None
    arrived: float
    video: VideoMatch | None
    fix: GroundPoint | NoPose
    warnings: QualityWarnings = ()


@dataclass(frozen=True, slots=True, eq=False)
class RegistrationEvent:
    registration: Registration
    video_shape: Shape | None


Event = (
    Frame
    | LocatedFrame
    | Point
    | Platform
    | RegistrationEvent
    | VideoFrame
    | KeyFrame
    | DeferredTask[Any]
    | Fault
)
