"""Names the files of each frame. Only numbers go in, so no text from a stream reaches a path."""

import re
import zlib

from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.ingest.ingested import StreamId


def time_in_name(stem: str) -> int | None:
    """Returns the `time_us` in a file name like those of `FrameNamer`, or None.

    It must have 15 or 16 digits, which is 1973 or later. A shorter number may be a frame count.
    """
    match = re.fullmatch(r"([1-9][0-9]{14,15})([-_][0-9]+)*", stem)
    return int(match[1]) if match else None


class FrameNamer:
    """Gives each distinct frame a file name of its own, without a suffix.

    <time_us>          a frame of the first range stream
    <time_us>-<pid>    a frame of any other stream
    <name>_2           a different image under a name already used, after the clock went back
    """

    def __init__(self) -> None:
        self._suffixes: dict[tuple[str, StreamId], str] = {}
        self._contents: dict[str, list[int]] = {}  # the CRC of each image seen under a name

    def name(self, frame: Frame) -> str:
        stem = f"{frame.image.time_us}{self._suffix(frame)}"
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
