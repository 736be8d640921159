"""File names for frames. Only numbers go in, so no text of a stream reaches a path."""

import re
import zlib

from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.ingest.ingested import StreamId


def time_in(stem: str) -> int | None:
    """The `time_us` in a name like ours. A shorter number may as well be a frame's count."""
    match = re.fullmatch(r"([1-9][0-9]{14,15})([-_][0-9]+)*", stem)
    return int(match[1]) if match else None


class FrameNamer:
    """`<time_us>` for the first range stream, and `<time_us>-<pid>` for the others."""

    def __init__(self) -> None:
        self._suffixes: dict[tuple[str, StreamId], str] = {}
        self._contents: dict[str, list[int]] = {}

    def name(self, frame: Frame) -> str:
        stem = f"{frame.image.time_us}{self._suffix(frame)}"
        # After a clock has jumped back, another image may come under a name already used.
        content, seen = zlib.crc32(frame.image.range.data), self._contents.setdefault(stem, [])
        if content not in seen:
            seen.append(content)
        repeat = seen.index(content)
        return f"{stem}_{repeat + 1}" if repeat else stem

    def _suffix(self, frame: Frame) -> str:
        key = (frame.image.source, frame.content.stream)
        if key not in self._suffixes:
            suffix = f"-{frame.content.stream.pid or 0}" if self._suffixes else ""
            if suffix in self._suffixes.values():  # another service or flow with this PID
                suffix += f"-{len(self._suffixes) + 1}"
            self._suffixes[key] = suffix
        return self._suffixes[key]
