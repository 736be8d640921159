"""What a range stream gives, before it is matched or located."""

from typing import NamedTuple

from rangefeed.codecs import st1002
from rangefeed.pipeline.frames.assembler import AssembledFrame
from rangefeed.pipeline.ingest.ingested import StreamId


class Measurement(NamedTuple):
    """A whole frame, or a set with a single point, and where it came from."""

    content: AssembledFrame | st1002.RangeSet
    stream: StreamId
    program: int | None
    arrived: float

    @property
    def size(self) -> int:
        """The bytes that holding it costs."""
        return self.content.size if isinstance(self.content, AssembledFrame) else 0
