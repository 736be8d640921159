"""What a range stream gives: whole frames and single points, not yet matched or located."""

from dataclasses import dataclass

from rangefeed.codecs import st1202
from rangefeed.codecs.faults import Fault
from rangefeed.codecs.st1002 import RangeKind, SinglePoint
from rangefeed.pipeline.deferred import DeferredTask
from rangefeed.pipeline.frames.strips import Images
from rangefeed.pipeline.ingest.ingested import StreamId


@dataclass(slots=True, eq=False)
class Measurement:
    """What frames and single points have in common: when and where from."""

    stream: StreamId
    program: int | None
    time_us: int
    kind: RangeKind
    from_sensor: bool | None
    arrived: float  # when its last datagram reached us
    size: int  # the bytes that holding it costs


@dataclass(slots=True, eq=False)
class PointMeasurement(Measurement):
    """The single point of an ST 1002 set."""

    point: SinglePoint


@dataclass(slots=True, eq=False)
class AssembledFrame(Measurement):
    """A frame whose sections have all come, or have been given up on.

    Its pixels are decoded when they are first needed. Until then it holds the section packs,
    which are a third of the size.
    """

    images: DeferredTask[Images]
    sections: int
    steps: tuple[float | None, float | None]  # the producer's finest, of range and of sigma
    missing_sections: tuple[int, ...]
    transformation: st1202.Transformation | None
    has_bad_transformation: bool


FrameStep = Measurement | DeferredTask[Images] | Fault
