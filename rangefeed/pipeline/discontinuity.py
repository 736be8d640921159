"""Tells a discontinuity in a series of time stamps from reordering and from an ordinary gap.

A sender may restart, a recording may loop or be cut, and a clock may be set in flight. Every stage
that keeps state by time must notice that, and all of them judge the step between two stamps here:

    step < -MAX_REORDER_US      a discontinuity: the clock went back
    -MAX_REORDER_US .. 0        reordering, by the network or by B-frames
    0 .. the longest gap        the same time base, perhaps with data lost in between
    step > the longest gap      a discontinuity: the clock leapt forward

Each stage sets its own longest gap, and range frames have none. `MAX_GAP_US` is the one used to
measure a stream's length. Each stage also decides what a discontinuity resets. Range frames clear
their record of duplicates, poses wait for a second sample to confirm it, and video starts a new
track.
"""

from collections.abc import Hashable

MAX_REORDER_US = 1_000_000
MAX_GAP_US = 10_000_000


def went_back(step_us: int) -> bool:
    """Whether a step is further back than reordering explains."""
    return step_us < -MAX_REORDER_US


def is_continuous(step_us: int, max_gap_us: int) -> bool:
    """Whether two time stamps that are `step_us` apart belong to one time base."""
    return -MAX_REORDER_US <= step_us <= max_gap_us


def is_elapsed_time(step_s: float) -> bool:
    """Whether a step may be added to the length of a stream.

    A step back of exactly `MAX_REORDER_US` is left out too: it is how a loop of one second looks.
    """
    return -MAX_REORDER_US < step_s * 1e6 <= MAX_GAP_US


class StreamClock:
    """Measures how long a stream has run, from several series of time stamps.

    Each series may start anywhere. Across a discontinuity, the clock stands still.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self._series: dict[Hashable, tuple[float, float]] = {}  # last stamp, and its stream time

    def advance(self, series: Hashable, stamp: float) -> float:
        """Takes a series' next stamp, in seconds, and returns the stream time."""
        last, then = self._series.get(series, (stamp, self.seconds))
        seconds = then + (stamp - last) if is_elapsed_time(stamp - last) else self.seconds
        self._series[series] = (stamp, seconds)
        self.seconds = max(self.seconds, seconds)
        return self.seconds
