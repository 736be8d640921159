"""What a range stream yields: frames and single points that are not yet matched or located."""

from dataclasses import dataclass

from rangefeed.codecs import st1202
from rangefeed.codecs.faults import Fault
from rangefeed.codecs.st1002 import RangeKind, SinglePoint
from rangefeed.pipeline.deferred import DeferredTask
from rangefeed.pipeline.frames.strips import Images
from rangefeed.pipeline.ingest.ingested import StreamId


@dataclass(slots=True, eq=False)
class Measurement:
    """What a frame and a single point have in common: their stream, their time and their kind."""

    stream: StreamId
    program: int | None  # of the transport stream
    time_us: int
    kind: RangeKind
    from_sensor: bool | None  # False if the ranges were computed; None if that was not sent
    arrived: float  # when its last datagram reached us
    size: int  # the bytes that holding it costs


@dataclass(slots=True, eq=False)
class PointMeasurement(Measurement):
    """The single point range measurement of an ST 1002 set."""

    point: SinglePoint


@dataclass(slots=True, eq=False)
class AssembledFrame(Measurement):
    """A frame whose sections have all come, or have been given up on.

    Its pixels are decoded when they are first needed. Until then it holds the section packs,
    which usually take one to three bytes for a value, against four once it is decoded.
    """

    images: DeferredTask[Images]
    sections: int  # how many it should have
    steps: tuple[float | None, float | None]  # the finest IMAP step of the ranges and of the sigmas
    missing_sections: tuple[int, ...]  # counted from 1
    transformation: st1202.Transformation | None
    has_bad_transformation: bool  # one was sent, and cannot be read


# What this stage yields. A large frame's decoding task comes before the frame.
FrameStep = Measurement | DeferredTask[Images] | Fault
