"""Selects the part of a recording between `--start` and `--end`.

Each bound is given in one of three forms:

  90, 1:30, 0:01:30       seconds into the recording
  1767225690000000        a `time_us`: microseconds since 1970
  2026-01-01T00:01:30     an ISO 8601 time
"""

import contextlib
import datetime
from typing import NamedTuple

from rangefeed.config.errors import UserError

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_LONGEST_RECORDING_S = 1e7
# This is in 1973. A number that is too large for seconds into a recording, but below this, is
# probably a time in some other unit, and is refused.
_EARLIEST_TIME_US = 10**14


class _Bound(NamedTuple):
    """One end of a window, counted from the recording's start if relative, and else from 1970."""

    time_us: int
    is_relative: bool


class TimeWindow:
    """A span of time that includes its start but not its end, so adjacent ones share no frame."""

    def __init__(self, start: str | None = None, end: str | None = None) -> None:
        self._start = None if start is None else _parse_bound("--start", start)
        self._end = None if end is None else _parse_bound("--end", end)
        # `--start 0` must keep everything, even a frame older than the pose that set second 0.
        if self._start == _Bound(0, True):
            self._start = None
        first, last = self._start, self._end
        if first and last and first.is_relative == last.is_relative and first >= last:
            raise UserError("--end must be after --start")
        self._zero_us: int | None = None

    @property
    def is_whole(self) -> bool:
        """Whether the window has no bounds, and so covers the whole recording."""
        return not (self._start or self._end)

    def contains(self, time_us: int | None) -> bool:
        """Whether a time is in the window. The first time asked about becomes second 0.

        What has no time is kept only if the window has no bounds.
        """
        if time_us is None:
            return self.is_whole
        if self._zero_us is None:
            self._zero_us = time_us
        start, end = (
            bound and bound.time_us + self._zero_us * bound.is_relative
            for bound in (self._start, self._end)
        )
        return (start is None or start <= time_us) and (end is None or time_us < end)


def iso_time_us(text: str) -> int:
    """Parses an ISO 8601 time, in UTC unless it names a zone. Raises `ValueError`."""
    when = datetime.datetime.fromisoformat(text)
    when = when if when.tzinfo else when.replace(tzinfo=datetime.UTC)
    return (when - _EPOCH) // datetime.timedelta(microseconds=1)


def _parse_bound(flag: str, text: str) -> _Bound:
    with contextlib.suppress(ValueError):
        if "-" in text[1:]:
            return _Bound(iso_time_us(text), False)
        parts = [float(part) for part in text.split(":", 2)]
        seconds = sum(part * 60**place for place, part in enumerate(reversed(parts)))
        if 0 <= seconds < _LONGEST_RECORDING_S:
            return _Bound(round(seconds * 1e6), True)
        if int(text) >= _EARLIEST_TIME_US:
            return _Bound(int(text), False)
    raise UserError(
        f"{flag} {text} is not seconds into the recording (90 or 1:30), "
        "a time_us, or a time like 2026-01-01T12:00:00"
    )
