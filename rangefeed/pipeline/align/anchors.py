"""KLV time stamps beside their PTS: what dates video without ST 0604, and checks video with it."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rangefeed.codecs.mpegts import pes

OTHER_CLOCK_US = 60_000_000  # no muxer puts a picture this far from its metadata
_REMEMBERED = 2048  # of each kind: a minute at 30 a second
_NEAR_US, _CLOSE_US = 2_000_000, 100_000
_COMPARED = 16  # of those near, to judge their jitter
_STEP_US = 1_000_000  # more than jitter: one of the two clocks has jumped
# How far ST 0604 may differ from the KLV before it is on another clock. A pose with its own PTS
# is held to video_tolerance_s, as more would match the wrong picture.
_RANGE_SLACK_US = 900_000  # its PTS may be of when it was ready; but one leap second must show
_BORROWED_SLACK_US = 15_000_000  # it may be muxed seconds early or late; but GPS time is 18 s off


class Anchor(NamedTuple):
    """A KLV time stamp and the PTS that it came with."""

    time_us: int
    pts: int
    is_pose: bool  # a pose is stamped with its video frame's time; a range frame may not be
    has_own_pts: bool = False  # otherwise `pts` is only its place among the pictures

    def time_at(self, pts: int) -> int:
        return self.time_us + microseconds(self.pts, pts)


@dataclass(slots=True)
class Dating:
    anchor: Anchor
    slack_us: int  # an ST 0604 time further than this from the anchor's is on another clock
    more_slack_us: Callable[[], int] | None = None  # slow to work out, and seldom needed

    def allows(self, skew_us: int) -> bool:
        if abs(skew_us) > self.slack_us and self.more_slack_us:
            self.slack_us, self.more_slack_us = max(self.slack_us, self.more_slack_us()), None
        return abs(skew_us) <= self.slack_us


def microseconds(from_pts: int, to_pts: int) -> int:
    return round(pes.ticks_between(from_pts, to_pts) * 1e6 / pes.CLOCK_HZ)


class Anchors:
    """Those of one program."""

    def __init__(self, first: Anchor) -> None:
        self._poses: deque[Anchor] = deque(maxlen=_REMEMBERED)
        self._ranges: deque[Anchor] = deque(maxlen=_REMEMBERED)
        self.latest = first
        # A waiting frame asks again at every packet, and the answer seldom changes.
        self._asked: tuple[int, int, bool] | None = None
        self._answer = Dating(first, 0)

    def add(self, anchor: Anchor) -> None:
        self.latest = anchor
        kind = self._poses if anchor.is_pose else self._ranges
        if not kind or kind[-1].time_us != anchor.time_us:
            kind.append(anchor)
            if self._asked and not self._is_past(self._asked[0], anchor):
                self._asked = None

    def dating(self, time_us: int, tolerance_us: int, shares_pts: bool) -> Dating:
        """`shares_pts` is false for video in another stream, whose PTS may start anywhere."""
        if self._asked != (asked := (time_us, tolerance_us, shares_pts)):
            self._asked, self._answer = asked, self._dating(*asked)
        return self._answer

    def _is_past(self, time_us: int, new: Anchor) -> bool:
        """Whether the new anchor is too late to bear on the answer for this time."""
        known = self._answer.anchor
        is_settled = abs(known.time_us - time_us) <= _NEAR_US and known.is_pose >= new.is_pose
        return is_settled and new.time_us - time_us > _NEAR_US

    def _dating(self, time_us: int, tolerance_us: int, shares_pts: bool) -> Dating:
        kind, nearest = self._poses, _nearest(self._poses, time_us)
        if self._ranges and (not nearest or abs(nearest.time_us - time_us) > OTHER_CLOCK_US):
            kind, nearest = self._ranges, _nearest(self._ranges, time_us)
        assert nearest
        if not nearest.has_own_pts:
            # A place among the pictures is off by a picture or two, and the median is not.
            steady = _steady(nearest, list(_around(kind, time_us)))
            return Dating(steady[(len(steady) - 1) // 2][1], _BORROWED_SLACK_US)
        if not shares_pts:
            return Dating(nearest, _BORROWED_SLACK_US)

        def slack_us() -> int:
            near = list(_around(kind, time_us))
            if len(near) > 1 and near[0].pts == near[-1].pts:  # frozen
                return _BORROWED_SLACK_US
            steady = _steady(nearest, near)
            return tolerance_us + steady[-1][0] - steady[0][0]

        return Dating(
            nearest, max(tolerance_us, 0 if nearest.is_pose else _RANGE_SLACK_US), slack_us
        )


def _steady(nearest: Anchor, near: list[Anchor]) -> list[tuple[int, Anchor]]:
    """A sample of anchors, sorted, each after its error as judged by the nearest."""
    compared = {nearest, *near[:: len(near) // _COMPARED + 1]}
    errors = ((anchor.time_us - nearest.time_at(anchor.pts), anchor) for anchor in compared)
    return sorted(pair for pair in errors if abs(pair[0]) < _STEP_US)


def _nearest(anchors: deque[Anchor], time_us: int) -> Anchor | None:
    near = []
    for anchor in _around(anchors, time_us):
        near.append(anchor)
        if 0 <= time_us - anchor.time_us <= _CLOSE_US:
            break  # the rest are older still
    return min(
        near or reversed(anchors), key=lambda each: abs(each.time_us - time_us), default=None
    )


def _around(anchors: deque[Anchor], time_us: int) -> Iterator[Anchor]:
    """The newest run of anchors near a time, newest first."""
    later = None
    for anchor in reversed(anchors):
        if abs(anchor.time_us - time_us) <= _NEAR_US:
            if later and anchor.time_us - later.time_us > _STEP_US:
                return  # of the round before, in a loop
            yield (later := anchor)
        elif later:
            return
