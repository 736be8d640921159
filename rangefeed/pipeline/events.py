"""What the pipeline yields."""

from dataclasses import dataclass
from typing import Any

from rangefeed.codecs.faults import Fault
from rangefeed.codecs.st1002 import Kind, SinglePoint
from rangefeed.geometry.accuracy import Accuracy
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.projective import Shape
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.align.video_match import VideoMatch
from rangefeed.pipeline.frames.chore import Chore
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.pipeline.ingest.ingested import KeyFrame, StreamId, VideoFrame
from rangefeed.pipeline.pose import NoPose, Platform, Pose, Registration
from rangefeed.pipeline.quality import QualityWarnings


@dataclass(frozen=True, slots=True, eq=False)
class View:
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
    view: View | NoPose
    warnings: QualityWarnings = ()


@dataclass(frozen=True, slots=True, eq=False)
class Located:
    """The same frame again, once the pose after its time has come too."""

    frame: Frame
    warnings: QualityWarnings = ()  # those that `Frame` did not have


@dataclass(frozen=True, slots=True, eq=False)
class Fix:
    """A single point's place on the ground."""

    pose: Pose
    ecef: Floats
    accuracy: Accuracy | None
    warnings: QualityWarnings = ()


@dataclass(frozen=True, slots=True, eq=False)
class Point:
    time_us: int
    measurement: SinglePoint
    kind: Kind
    from_sensor: bool | None
    stream: StreamId
    program: int | None
    arrived: float
    video: VideoMatch | None
    fix: Fix | NoPose
    warnings: QualityWarnings = ()


@dataclass(frozen=True, slots=True, eq=False)
class Registered:
    registration: Registration
    video_shape: Shape | None


Event = Frame | Located | Point | Platform | Registered | VideoFrame | KeyFrame | Chore[Any] | Fault
