"""How far a stream has run, whatever its stamps do."""

from collections.abc import Hashable

_LONGEST_STEP_S = 10.0  # a longer one is a cut in the recording


class StreamClock:
    """Stream time from several stamp series, each of which may start anywhere and jump."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._series: dict[Hashable, tuple[float, float]] = {}  # last stamp, and its stream time

    def advance(self, series: Hashable, stamp: float) -> float:
        last, then = self._series.get(series, (stamp, self.seconds))
        step = stamp - last
        seconds = then + step if abs(step) <= _LONGEST_STEP_S else self.seconds
        # A small step back is frame reordering; a larger one, a recording that starts over.
        self._series[series] = (stamp, seconds if step > -1 else self.seconds)
        self.seconds = max(self.seconds, seconds)
        return self.seconds
