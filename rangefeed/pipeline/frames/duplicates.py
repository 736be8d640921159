"""Tells a duplicate that the network made from data that a sender sends again on purpose.

Both bring the same content under the same time stamp. But a duplicate must be dropped, whereas a
sender that restarts, or plays a recording in a loop, must be followed. Known content counts as a
restart if any of these holds, and otherwise as a duplicate:

- It comes over 2 s after it was recorded here.
- Its time stamp is over 5 s behind the newest.
- Its time stamp is behind the newest, and a gap or a silence came just before it.
- It is the first frame in the history, repeated whole, and a set of another known frame follows it
  (`LoopDetector`).

An unknown time stamp counts as a restart if it is further back than reordering explains.
"""

import math
from collections.abc import Hashable, Set
from dataclasses import dataclass
from enum import Enum, auto

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.st1002 import RangeSet
from rangefeed.pipeline.discontinuity import went_back

_HISTORY_LENGTH = 256  # time stamps
_REPEAT_WINDOW_S = 2.0  # a network does not deliver a copy later than this
_REPEAT_WINDOW_US = 5_000_000  # nor this far behind in the stream
_MAX_FINGERPRINTS = 8192  # under one time stamp


class Verdict(Enum):
    """What a set is, when it is compared with those that came before."""

    NEW = auto()
    CLOCK_JUMP = auto()  # new too, but after a discontinuity, so the history starts again
    DUPLICATE = auto()
    OTHER_DATA = auto()  # new content under a time stamp that is already in the history


@dataclass(slots=True)
class _Finished:
    """The history's entry for one time stamp."""

    at: float  # when it was last recorded
    fingerprints: set[Hashable]


class DuplicateDetector:
    """Keeps a history of one stream's finished frames or points, and classifies new ones by it.

    Content is known by its fingerprints: any hashable values that differ when the content does.
    """

    def __init__(self) -> None:
        self._finished: BoundedDict[int, _Finished] = BoundedDict(_HISTORY_LENGTH)
        self._newest_us = 0  # the highest time stamp since the last discontinuity

    def record(self, time_us: int, fingerprints: Set[Hashable], now: float) -> None:
        """Adds a closed frame, or a point, to the history."""
        finished = self._finished.setdefault(time_us, _Finished(now, set()))
        if len(finished.fingerprints) > _MAX_FINGERPRINTS:  # the sender's clock is stuck
            finished.fingerprints.clear()
        finished.at = now
        finished.fingerprints |= fingerprints

    def reset(self, newest_us: int = 0) -> None:
        self._finished.clear()
        self._newest_us = newest_us

    def is_oldest(self, time_us: int) -> bool:
        """Whether this is the first of three or more time stamps: where a loop would begin."""
        return len(self._finished) > 2 and time_us == next(iter(self._finished))

    def classify(
        self, time_us: int, fingerprints: Set[Hashable], now: float, after_break: bool
    ) -> Verdict:
        """Returns the verdict on a set, and clears the history if that is `CLOCK_JUMP`."""
        behind = self._newest_us - time_us
        finished = self._finished.get(time_us)
        if finished is None:
            restarted = went_back(-behind)
        elif not fingerprints <= finished.fingerprints:
            return Verdict.OTHER_DATA
        else:
            too_old = now - finished.at > _REPEAT_WINDOW_S or behind > _REPEAT_WINDOW_US
            restarted = too_old or (after_break and behind > 0)
            if not restarted:
                return Verdict.DUPLICATE
        if restarted:
            self._finished.clear()
        self._newest_us = time_us if restarted else max(self._newest_us, time_us)
        return Verdict.CLOCK_JUMP if restarted else Verdict.NEW


class LoopDetector:
    """Recognises a short recording that is played in a loop, with no gap at the seam.

    The recording's first frame looks like a duplicate when it comes again, and only a second
    repeated frame shows the loop. So the first frame's repeated sets are kept, to be replayed then.
    """

    def __init__(self, history: DuplicateDetector) -> None:
        self._history = history
        self.reset()

    def reset(self) -> None:
        self.held_bytes = 0
        self._kept: list[tuple[RangeSet, int]] = []  # each with its packet's size
        self._numbers: set[tuple[int, int]] = set()  # of the sections in those sets

    def sets_to_replay(
        self, range_set: RangeSet, size: int, is_repeat: bool
    ) -> list[tuple[RangeSet, int]]:
        """Returns the kept sets and this one if it shows a loop, and otherwise an empty list."""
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
