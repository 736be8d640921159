"""A source's security marking: the highest that any part of it carries."""

from collections.abc import Hashable

from rangefeed.codecs.st0102 import Marking, strictest

_MAX_CARRIERS = 256
_MAX_WAIT_US = 90_000_000  # no measurement waits longer to be published


class MarkingTracker:
    """A marking never lapses. Only its own carrier, such as one segment of one PID, replaces it."""

    def __init__(self) -> None:
        self._carried: dict[Hashable, Marking] = {}
        self._current: Marking | None = None
        self._replaced: dict[str, tuple[int, Marking]] = {}  # the last of each level, and when

    def add(self, carrier: Hashable, marking: Marking, time_us: int | None) -> None:
        if carrier not in self._carried and len(self._carried) >= _MAX_CARRIERS:
            carrier, marking = (
                None,
                strictest([marking, self._carried.get(None, marking)]) or marking,
            )
        earlier = self._carried.get(carrier)
        marking = marking.after(earlier)
        if marking != earlier:
            if earlier and time_us is not None:
                self._replaced[earlier.classification] = (time_us, earlier)
            self._carried[carrier] = marking
            self._current = strictest(self._carried.values())

    def at(self, time_us: int | None = None) -> Marking | None:
        """A measurement that waited while the marking was lowered keeps the one of its time."""
        if time_us is None or self._current is None or not self._replaced:
            return self._current
        earlier = (m for end, m in self._replaced.values() if 0 < end - time_us <= _MAX_WAIT_US)
        return strictest([self._current, *earlier])
