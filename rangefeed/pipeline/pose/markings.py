"""Tracks a source's ST 0102 security marking: the highest that any part of it carries.

A marking comes alone or nested in a pose set, and each place in which one can come is a carrier:
one stream, one kind of set, one segment or amend set. Unlike other metadata, a marking never
lapses, and only a later one on the same carrier replaces it. So an unclassified root set cannot
lower the marking of a secret segment, and neither can silence.
"""

from collections.abc import Hashable

from rangefeed.codecs.st0102 import Marking, strictest
from rangefeed.codecs.st0601 import UasSet
from rangefeed.codecs.st1107 import MetricSet
from rangefeed.pipeline.pose.report_on_change import PoseSet

_MAX_CARRIERS = 256
_MAX_WAIT_US = 90_000_000  # no measurement waits longer to be published


class MarkingTracker:
    """Keeps each carrier's marking, and those lately replaced, and gives the one to publish."""

    def __init__(self) -> None:
        self._carried: dict[Hashable, Marking] = {}
        self._current: Marking | None = None  # the strictest of those
        # For each classification: when a marking of that level was last replaced, and that marking.
        self._replaced: dict[str, tuple[int, Marking]] = {}

    def add(self, carrier: Hashable, marking: Marking, time_us: int | None) -> None:
        """Replaces a carrier's marking."""
        if carrier not in self._carried and len(self._carried) >= _MAX_CARRIERS:
            # No marking may be evicted. The surplus carriers share one entry, which only rises.
            carrier = None
            marking = strictest([marking, self._carried.get(None, marking)]) or marking
        earlier = self._carried.get(carrier)
        marking = marking.after(earlier)
        if marking != earlier:
            if earlier and time_us is not None:
                self._replaced[earlier.classification] = (time_us, earlier)
            self._carried[carrier] = marking
            self._current = strictest(self._carried.values())

    def add_nested(self, carrier: tuple[object, ...], found: PoseSet, time_us: int | None) -> None:
        """Adds the markings in a pose set, even in nested sets that are dropped as too many."""
        if not isinstance(found, MetricSet) and found.security:
            self.add(carrier, found.security, time_us)
        if isinstance(found, UasSet):
            for index, child in enumerate((*found.amendments, *found.segments)):
                self.add_nested((*carrier, child.substream or index), child, time_us)

    def at(self, time_us: int | None = None) -> Marking | None:
        """Returns the marking for a measurement of this time, or else the current one.

        A measurement that waited while the marking was lowered keeps the higher one of its time.
        """
        if time_us is None or self._current is None or not self._replaced:
            return self._current
        earlier = (m for end, m in self._replaced.values() if 0 < end - time_us <= _MAX_WAIT_US)
        return strictest([self._current, *earlier])
