"""Remembers what a range stream has finished, to tell repeats from a sender's restart."""

import math
from collections.abc import Hashable, Set
from dataclasses import dataclass
from enum import Enum, auto

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.st1002 import RangeSet
from rangefeed.pipeline.discontinuity import went_back

_HISTORY_LENGTH = 256
_REPEAT_WINDOW_S = 2.0  # a network does not deliver a copy later than this
_REPEAT_WINDOW_US = 5_000_000  # nor this far behind in the stream
_MAX_FINGERPRINTS = 8192


class Verdict(Enum):
    NEW = auto()
    CLOCK_JUMP = auto()  # new too, and the history starts again
    DUPLICATE = auto()
    OTHER_DATA = auto()  # under a time stamp that is finished


@dataclass(slots=True)
class _Finished:
    at: float
    fingerprints: set[Hashable]


class DuplicateDetector:
    def __init__(self) -> None:
        self._finished = BoundedDict[int, _Finished](_HISTORY_LENGTH)
        self._newest = 0

    def record(self, time_us: int, fingerprints: Set[Hashable], now: float) -> None:
        finished = self._finished.setdefault(time_us, _Finished(now, set()))
        if len(finished.fingerprints) > _MAX_FINGERPRINTS:  # a frozen clock
            finished.fingerprints.clear()
        finished.at = now
        finished.fingerprints |= fingerprints

    def reset(self, newest_us: int = 0) -> None:
        self._finished.clear()
        self._newest = newest_us

    def is_oldest(self, time_us: int) -> bool:
        """Of several: where a recording that is played in a loop starts again."""
        return len(self._finished) > 2 and time_us == next(iter(self._finished))

    def classify(
        self, time_us: int, fingerprints: Set[Hashable], now: float, after_break: bool
    ) -> Verdict:
        behind = self._newest - time_us
        finished = self._finished.get(time_us)
        if finished is None:
            jumped = went_back(-behind)
        elif not fingerprints <= finished.fingerprints:
            return Verdict.OTHER_DATA
        else:
            too_old = now - finished.at > _REPEAT_WINDOW_S or behind > _REPEAT_WINDOW_US
            jumped = too_old or (after_break and behind > 0)
            if not jumped:
                return Verdict.DUPLICATE
        if jumped:
            self._finished.clear()
        self._newest = time_us if jumped else max(self._newest, time_us)
        return Verdict.CLOCK_JUMP if jumped else Verdict.NEW


class LoopDetector:
    """A short loop with no gap at its seam looks like repeats, until a second frame repeats too.

    So the repeat of the oldest frame is kept, to be used after all.
    """

    def __init__(self, history: DuplicateDetector) -> None:
        self._history = history
        self.reset()

    def reset(self) -> None:
        self.held_bytes = 0
        self._kept: list[tuple[RangeSet, int]] = []
        self._numbers: set[tuple[int, int]] = set()

    def sets_to_replay(
        self, range_set: RangeSet, size: int, is_repeat: bool
    ) -> list[tuple[RangeSet, int]]:
        """Empty unless this set shows that the stream has started over."""
        if is_repeat and self._history.is_oldest(range_set.time_us):
            numbers = {section.number for section in range_set.sections}
            if not numbers <= self._numbers:
                self._kept.append((range_set, size))
                self._numbers |= numbers
                self.held_bytes += size
            return []
        kept, count = self._kept, len(self._numbers)
        self.reset()
        is_whole = kept and count >= math.prod(kept[0][0].grid or (1, 1))
        return [*kept, (range_set, size)] if is_repeat and is_whole else []
