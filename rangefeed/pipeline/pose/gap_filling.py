"""The values that a packet leaves out.

By the standard they have not changed. But many producers send position and attitude at rates of
their own, and holding those would turn steady flight into a staircase. A quantity's cadence tells
the two apart: one that is not yet due is interpolated, and one that was due has stopped.
"""

import itertools
import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rangefeed.pipeline.pose.camera_pose import (
    MAX_TURN_EXTRAPOLATION_US,
    TOLERANCE_DEG,
    TOLERANCE_M,
    Method,
    manoeuvre_error_m,
)
from rangefeed.pipeline.pose.report_on_change import (
    ATTITUDE,
    CENTRE,
    ECEF,
    FORMS_OF,
    GEODETIC,
    PITCH,
    POINTING,
    POSITION,
    ROLL,
    SENSOR_HEIGHT,
    HeldValues,
)
from rangefeed.pipeline.pose.samples import TIME_OF, PoseSample
from rangefeed.pipeline.pose.substreams import Path

_METRES_PER_DEGREE = 111_000
_JITTER = 1.5  # intervals of one cadence differ by less
_WITH_LOSSES = 3.5  # or by this, when two of its packets are lost
_MOVING_SPEED = 0.5  # m/s
_STOPPING_SPEED = 15.0  # m/s; nothing faster comes to rest between two packets


class Quantity(NamedTuple):
    names: tuple[str, ...]  # its coordinates, or its forms
    tolerance: float  # in its own unit
    is_angle: bool = True

    @property
    def is_position(self) -> bool:
        return self.names in (GEODETIC, ECEF, CENTRE)

    def change(self, start: HeldValues, end: HeldValues) -> dict[str, float] | None:
        """By the names that `start` uses. None if the two cannot be compared."""
        changes = {}
        for forms in [(name,) for name in self.names] if self.is_position else [self.names]:
            name, first, last = start.form(*forms), start.number(*forms), end.number(*forms)
            if name is None or first is None or last is None:
                return None
            if (name == "sensor_msl") != (end.form(*forms) == "sensor_msl"):
                return None
            changes[name] = math.remainder(last - first, 360) if self.is_angle else last - first
        return changes


QUANTITIES = (
    Quantity(GEODETIC, TOLERANCE_M / _METRES_PER_DEGREE),
    Quantity(ECEF, TOLERANCE_M, is_angle=False),
    Quantity(SENSOR_HEIGHT, TOLERANCE_M, is_angle=False),
    *(Quantity(forms, TOLERANCE_DEG) for forms in (("platform_heading",), PITCH, ROLL)),
    *(Quantity((name,), TOLERANCE_DEG) for name in POINTING),
)
_CENTRE = Quantity(CENTRE, 1 / _METRES_PER_DEGREE)


@dataclass(slots=True)
class GapFill:
    """What to add to a node's held values at one packet's time."""

    changes: dict[str, float] = field(default_factory=dict)
    methods: dict[str, Method] = field(default_factory=dict)  # by name
    is_provisional: bool = False  # a packet that is yet to come may alter this
    uncertain: str | None = None  # a quantity that may be off by more than its slack
    is_stale: bool = False  # the position is old, and the platform was moving
    is_centre_unchanged: bool = False  # the frame centre was left out because it has not changed


class _Occurrence(NamedTuple):
    number: int  # of its sample
    time_us: int
    state: HeldValues


def fill(samples: Sequence[PoseSample], index: int, path: Path, max_age_us: int) -> GapFill:
    filling, sample = GapFill(), samples[index]
    own = sample.tree.nodes[path].own
    is_whole = min(own.sent_us.values(), default=0) >= sample.time_us
    for quantity in () if is_whole else QUANTITIES:
        sent_us = own.last_sent_us(quantity.names)
        if sent_us is not None and sent_us < sample.time_us and own.form(*quantity.names):
            _Gap(samples, index, path, quantity, sent_us, max_age_us).fill(filling)
    if (sent_us := own.last_sent_us(CENTRE)) is not None and sent_us < sample.time_us:
        _Gap(samples, index, path, _CENTRE, sent_us, max_age_us).judge_centre(filling)
    motion = sample.poses[path].motion
    is_followed = not filling.changes.keys().isdisjoint(POSITION)
    if motion and own.form(*POSITION) and not is_followed:
        speed = motion.speed or own.number("ground_speed") or 0
        if (
            speed > _STOPPING_SPEED
            and speed * (sample.time_us - motion.moved_us) / 1e6 > TOLERANCE_M
        ):
            filling.uncertain = "position"
    return filling


class _Gap:
    """One quantity at a packet that left it out, among the packets that sent it."""

    def __init__(
        self,
        samples: Sequence[PoseSample],
        index: int,
        path: Path,
        quantity: Quantity,
        sent_us: int,
        max_age_us: int,
    ) -> None:
        self._samples, self._index, self._path, self._quantity = samples, index, path, quantity
        self._max_age_us = max_age_us
        self._now = self._samples[index]
        self._held, self._sent_us = self._now.tree.nodes[path].own, sent_us
        self._age_us = self._now.time_us - sent_us
        self._waited_us = samples[-1].time_us - sent_us
        self._before = list(itertools.islice(self._earlier(), 3))
        self._after = list(itertools.islice(self._later(), 2))
        pairs = [*itertools.pairwise(self._before), *itertools.pairwise(self._after)]
        self._cadence_us = min((abs(a.time_us - b.time_us) for a, b in pairs), default=None)
        self._has_own_rate = all(abs(a.number - b.number) > 1 for a, b in pairs)
        self._max_intervals = _WITH_LOSSES if self._has_own_rate else _JITTER
        motion = self._now.poses[path].motion
        self._speed = ((motion and motion.speed) or 0) if quantity.is_position else 0

    def fill(self, filling: GapFill) -> None:
        if not (self._after and self._interpolate(self._after[0], filling)):
            self._carry_on(filling)

    def judge_centre(self, filling: GapFill) -> None:
        """A sensor that stares leaves its centre out; one that sends it slowly does so too."""
        if self._cadence_us is not None:
            steps = [_CENTRE.change(self._held, s.state) for s in (*self._before, *self._after)]
            is_still = all(
                step and math.hypot(*step.values()) < _CENTRE.tolerance for step in steps
            )
            was_due = not self._has_own_rate and self._age_us > self._cadence_us / _JITTER
            filling.is_centre_unchanged = is_still or was_due
        elif not self._after:
            filling.is_centre_unchanged = self._waited_us > self._max_age_us
            filling.is_provisional |= not filling.is_centre_unchanged

    def _interpolate(self, after: _Occurrence, filling: GapFill) -> bool:
        change = self._quantity.change(self._held, after.state)
        if change is None:
            return False
        span_us = after.time_us - self._sent_us
        if self._cadence_us is None:
            if not self._comes_with_unchanged(after):
                self._doubt(filling, change, self._age_us / span_us)
                return True
        elif span_us > self._max_intervals * self._cadence_us and not (
            self._speed > _MOVING_SPEED and span_us <= self._max_age_us
        ):
            span_us = self._cadence_us  # it stood still, and then moved
        share = 1 - (after.time_us - self._now.time_us) / span_us
        if span_us > self._max_age_us:
            self._doubt(filling, change, share)
            return False
        if share > 0:
            self._apply(filling, change, share, Method.INTERPOLATED)
        return True

    def _carry_on(self, filling: GapFill) -> None:
        age_us, cadence_us, is_position = self._age_us, self._cadence_us, self._quantity.is_position
        is_awaited = age_us <= (
            self._max_intervals * cadence_us if cadence_us else self._max_age_us
        )
        if self._waited_us <= self._max_age_us and not self._after:
            is_due = self._waited_us <= self._max_intervals * (cadence_us or self._max_age_us)
            filling.is_provisional |= is_due or self._speed > _MOVING_SPEED
        is_flying_on = self._has_own_rate and self._speed > (
            _MOVING_SPEED if is_awaited else _STOPPING_SPEED
        )
        if is_position and age_us > self._max_age_us:
            ground_speed = self._held.number("ground_speed") or 0
            filling.is_stale |= is_flying_on or ground_speed > _MOVING_SPEED
        if cadence_us is None or len(self._before) < 2:
            return
        last, earlier = self._before[:2]
        if not (back := self._quantity.change(self._held, earlier.state)):
            return
        step_us, reach_us = last.time_us - earlier.time_us, 0
        if is_flying_on or age_us < cadence_us * (_JITTER if self._has_own_rate else 1 / _JITTER):
            reach_us = min(age_us, self._max_age_us if is_position else MAX_TURN_EXTRAPOLATION_US)
            self._apply(filling, back, -reach_us / step_us, Method.EXTRAPOLATED)
            if self._speed > _MOVING_SPEED and manoeuvre_error_m(age_us) > TOLERANCE_M:
                filling.uncertain = "position"
        if self._has_own_rate and is_awaited:
            self._doubt(filling, back, (age_us - reach_us) / step_us)

    def _comes_with_unchanged(self, after: _Occurrence) -> bool:
        """With no cadence to go by: a producer that reports on change would not send those."""
        if self._quantity.tolerance != TOLERANCE_DEG:
            return True  # a position cannot step
        kin = ATTITUDE if self._quantity.names[0] in ATTITUDE else POINTING
        sent = {FORMS_OF.get(n, n) for n in kin if after.state.sent_us.get(n) == after.time_us}
        return len(sent) > 1

    def _apply(
        self, filling: GapFill, change: dict[str, float], share: float, method: Method
    ) -> None:
        if any(change.values()):
            filling.changes |= {name: share * amount for name, amount in change.items()}
        if any(change.values()) or method is Method.INTERPOLATED:
            filling.methods |= dict.fromkeys(change, method)

    def _doubt(self, filling: GapFill, change: dict[str, float], share: float) -> None:
        if math.hypot(*change.values()) * share > self._quantity.tolerance:
            name = "position" if self._quantity.is_position else self._quantity.names[-1]
            filling.uncertain = name.replace("_", " ")

    def _earlier(self) -> Iterator[_Occurrence]:
        sent_us: int | None = self._sent_us
        while sent_us is not None:
            number = bisect_left(self._samples, sent_us, key=TIME_OF)
            if self._samples[number].time_us != sent_us or not (own := self._own(number)):
                return
            yield _Occurrence(number, sent_us, own)
            previous = self._own(number - 1) if number else None
            sent_us = previous.last_sent_us(self._quantity.names) if previous else None
            if sent_us is not None and sent_us >= self._samples[number].time_us:
                return

    def _later(self) -> Iterator[_Occurrence]:
        for number in range(self._index + 1, len(self._samples)):
            time_us, own = self._samples[number].time_us, self._own(number)
            if own is None or time_us - self._now.time_us > 2 * self._max_age_us:
                return
            if own.last_sent_us(self._quantity.names) == time_us:
                yield _Occurrence(number, time_us, own)

    def _own(self, number: int) -> HeldValues | None:
        """None across a break in the record."""
        sample = self._samples[number]
        if self._path not in sample.poses or sample.track_segment(
            self._path
        ) != self._now.track_segment(self._path):
            return None
        return sample.tree.nodes[self._path].own
