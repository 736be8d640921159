"""Estimates the items of a pose that a packet left out.

Under report-on-change, an item that is left out has not changed (ST 0601.19 §6.5). But many
producers send each quantity at a rate of its own, such as the position once a second among ten
packets of angles. Holding that position would turn steady flight into a staircase. Interpolating
everything is no better: a turret that stood still for a minute would seem to creep.

A quantity's cadence tells the two cases apart. That is the shortest interval between the packets
that sent it, just before and just after the gap. Below, x is a packet that sent the quantity, and
a dot is one that left it out.

    x...x...x...x...x    Its own rate: it was not yet due, so it is interpolated.
    xxxx.........xxxx    On change: it was due and did not come, so it had stopped. It is held,
                         and moves again in the last interval before the next x.
    x...x...x..          No later x has come. It is extrapolated for about one interval, and then
                         the last value sent is held. An angle or a height is extrapolated by 0.25 s
                         at most, and a moving aircraft's position for longer than one interval. The
                         estimate is provisional while the next x may still come.

Nothing here keeps state. `fill` looks at the samples around one packet, and returns what to add to
the held values, and whether the result is provisional, uncertain or stale.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import NamedTuple

from rangefeed.pipeline.pose import camera_pose
from rangefeed.pipeline.pose.camera_pose import TOLERANCE_DEG, TOLERANCE_M, Method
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
_JITTER = 1.5  # the intervals of one cadence differ by less than this factor
_JITTER_WITH_LOSS = 3.5  # the same factor, if two packets in a row are lost
_MOVING_SPEED = 0.5  # m/s: anything slower is at rest
_STOPPING_SPEED = 15.0  # m/s: nothing faster comes to rest between two packets


class Quantity(NamedTuple):
    """A part of the pose that may have a cadence of its own: a position, a height or an angle."""

    names: tuple[str, ...]  # a position's coordinates, or else the forms of one value
    tolerance: float  # the error that needs no warning, in the quantity's own unit
    is_angle: bool = True  # in degrees, so it wraps
    group: tuple[str, ...] = ()  # for an angle of the platform or the sensor, all of that kind

    @property
    def is_position(self) -> bool:
        return self.names in (GEODETIC, ECEF, CENTRE)

    def change(self, start: HeldValues, end: HeldValues) -> dict[str, float] | None:
        """Returns `end` minus `start`, under the names of the forms that `start` has.

        Returns None if either lacks a value, or if their heights are on different datums.
        """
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
    *(Quantity(f, TOLERANCE_DEG, group=ATTITUDE) for f in (("platform_heading",), PITCH, ROLL)),
    *(Quantity((name,), TOLERANCE_DEG, group=POINTING) for name in POINTING),
)
# The frame centre is never estimated. We only ask whether it has stayed within a metre.
_CENTRE = Quantity(CENTRE, 1 / _METRES_PER_DEGREE)


@dataclass(slots=True)
class GapFill:
    """What to add to one substream's held values at one packet's time, and how sure that is."""

    changes: dict[str, float] = field(default_factory=dict)  # by the item's name
    methods: dict[str, Method] = field(default_factory=dict)  # how each item was estimated
    is_provisional: bool = False  # a packet that is yet to come may alter this
    uncertain: str | None = None  # a quantity that may be off by more than its tolerance
    is_stale: bool = False  # the position is too old to use, and the platform was moving
    is_centre_unchanged: bool = False  # the frame centre was left out because it had not moved


class _Occurrence(NamedTuple):
    """A packet that sent the quantity."""

    number: int  # the index of its sample
    time_us: int
    state: HeldValues


def fill(samples: Sequence[PoseSample], index: int, path: Path, max_age_us: int) -> GapFill:
    """Estimates each quantity that the node at `path` holds, but did not send in this sample."""
    result, sample = GapFill(), samples[index]
    own = sample.tree.nodes[path].own
    is_all_sent = min(own.sent_us.values(), default=0) >= sample.time_us  # the usual case
    for quantity in () if is_all_sent else QUANTITIES:
        sent_us = own.last_sent_us(quantity.names)
        if sent_us is not None and sent_us < sample.time_us and own.form(*quantity.names):
            _Gap(samples, index, path, quantity, sent_us, max_age_us, result).fill()
    if (sent_us := own.last_sent_us(CENTRE)) is not None and sent_us < sample.time_us:
        _Gap(samples, index, path, _CENTRE, sent_us, max_age_us, result).judge_centre()
    # A fast aircraft cannot simply stop. If its position stands still, the receiver has frozen.
    motion = sample.poses[path].motion
    if motion and own.form(*POSITION) and result.changes.keys().isdisjoint(POSITION):
        speed = motion.speed or own.number("ground_speed") or 0
        frozen_us = sample.time_us - motion.moved_us
        if speed > _STOPPING_SPEED and speed * frozen_us / 1e6 > TOLERANCE_M:
            result.uncertain = "position"
    return result


class _Gap:
    """Estimates one quantity at a packet that left it out, and records that in a `GapFill`."""

    def __init__(
        self,
        samples: Sequence[PoseSample],
        index: int,
        path: Path,
        quantity: Quantity,
        sent_us: int,
        max_age_us: int,
        result: GapFill,
    ) -> None:
        self._samples, self._index, self._path, self._quantity = samples, index, path, quantity
        self._sent_us, self._max_age_us, self._result = sent_us, max_age_us, result
        self._now = samples[index]
        self._held = self._now.tree.nodes[path].own
        self._age_us = self._now.time_us - sent_us  # of the held value, at this packet
        self._waited_us = samples[-1].time_us - sent_us  # the same, at the newest packet
        self._before = list(islice(self._earlier(), 3))
        self._after = list(islice(self._later(), 2))
        pairs = [*pairwise(self._before), *pairwise(self._after)]
        self._cadence_us = min((abs(a.time_us - b.time_us) for a, b in pairs), default=None)
        # It is taken to have its own rate, unless it came in two packets in a row.
        self._has_own_rate = all(abs(a.number - b.number) > 1 for a, b in pairs)
        # After this many intervals of its cadence, it is overdue.
        self._max_intervals = _JITTER_WITH_LOSS if self._has_own_rate else _JITTER
        motion = self._now.poses[path].motion
        self._speed = ((motion and motion.speed) or 0) if quantity.is_position else 0

    def fill(self) -> None:
        """Interpolates the quantity where a later packet allows it, and else extrapolates it."""
        if not (self._after and self._interpolate(self._after[0])):
            self._await_next()
            self._extrapolate()

    def judge_centre(self) -> None:
        """Decides why the frame centre was left out: the sensor stares, or it is sent slowly.

        A centre that has not changed is still true, and can be checked against this packet's
        pose. One that is merely old would raise a false `centre_mismatch`.
        """
        if self._cadence_us is not None:
            steps = [_CENTRE.change(self._held, s.state) for s in (*self._before, *self._after)]
            is_still = all(s and math.hypot(*s.values()) < _CENTRE.tolerance for s in steps)
            was_due = not self._has_own_rate and self._age_us > self._cadence_us / _JITTER
            self._result.is_centre_unchanged = is_still or was_due
        elif not self._after:
            self._result.is_centre_unchanged = self._waited_us > self._max_age_us
            self._result.is_provisional |= not self._result.is_centre_unchanged

    def _interpolate(self, after: _Occurrence) -> bool:
        """Estimates from the values on both sides. Returns False if they cannot be bridged."""
        change = self._quantity.change(self._held, after.state)
        if change is None:
            return False
        span_us = after.time_us - self._sent_us  # the time that the change took
        if self._cadence_us is None:
            if not self._is_sent_at_fixed_rate(after):
                # It is held, as the standard says. Warn if a steady change would differ much.
                self._flag_if_large(change, self._age_us / span_us)
                return True
        elif span_us > self._max_intervals * self._cadence_us and not (
            self._speed > _MOVING_SPEED and span_us <= self._max_age_us
        ):
            # It was overdue, so it stood still and moved only in the last interval. A moving
            # platform's position is the exception: that did not stop, but its packets were lost.
            span_us = self._cadence_us
        share = 1 - (after.time_us - self._now.time_us) / span_us
        if span_us > self._max_age_us:
            self._flag_if_large(change, share)
            return False
        if share > 0:
            self._apply(change, share, Method.INTERPOLATED)
        return True

    def _await_next(self) -> None:
        """Marks the estimate as provisional while the quantity's next value may still come."""
        if self._waited_us <= self._max_age_us and not self._after:
            due_us = self._max_intervals * (self._cadence_us or self._max_age_us)
            self._result.is_provisional |= self._waited_us <= due_us or self._speed > _MOVING_SPEED

    def _extrapolate(self) -> None:
        """Continues the last change if the quantity is likely to be still changing, or holds it."""
        age_us, cadence_us, max_age_us = self._age_us, self._cadence_us, self._max_age_us
        is_position = self._quantity.is_position
        is_overdue = age_us > (self._max_intervals * cadence_us if cadence_us else max_age_us)
        # An overdue position means that the platform has stopped, unless it was too fast for that.
        least_speed = _STOPPING_SPEED if is_overdue else _MOVING_SPEED
        is_flying_on = self._has_own_rate and self._speed > least_speed
        if is_position and age_us > max_age_us:
            ground_speed = self._held.number("ground_speed") or 0
            self._result.is_stale |= is_flying_on or ground_speed > _MOVING_SPEED
        if cadence_us is None or len(self._before) < 2:
            return
        last, earlier = self._before[:2]
        if not (backwards := self._quantity.change(self._held, earlier.state)):
            return
        step_us, reach_us = last.time_us - earlier.time_us, 0
        # To allow for jitter, a quantity with its own rate is extrapolated for somewhat more than
        # one interval, and one that is sent on change for somewhat less.
        is_early = age_us < cadence_us * (_JITTER if self._has_own_rate else 1 / _JITTER)
        if is_flying_on or is_early:
            limit_us = max_age_us if is_position else camera_pose.MAX_TURN_EXTRAPOLATION_US
            reach_us = min(age_us, limit_us)
            self._apply(backwards, -reach_us / step_us, Method.EXTRAPOLATED)
            if self._speed > _MOVING_SPEED and camera_pose.manoeuvre_error_m(age_us) > TOLERANCE_M:
                self._result.uncertain = "position"
        if self._has_own_rate and not is_overdue:  # it may have changed beyond `reach_us`
            self._flag_if_large(backwards, (age_us - reach_us) / step_us)

    def _is_sent_at_fixed_rate(self, after: _Occurrence) -> bool:
        """Guesses, where no cadence is known, whether the gap may be interpolated.

        It may if the later packet sends several angles of the quantity's group together, since a
        producer that reports on change would leave the unchanged ones out. A position or a height
        always may, as it cannot change in a step.
        """
        group, sent_us = self._quantity.group, after.state.sent_us
        sent = {FORMS_OF.get(name, name) for name in group if sent_us.get(name) == after.time_us}
        return not group or len(sent) > 1

    def _apply(self, change: dict[str, float], share: float, method: Method) -> None:
        """Adds a share of `change`. An extrapolation that changes nothing is only a hold."""
        if any(change.values()):
            self._result.changes |= {name: share * amount for name, amount in change.items()}
        if any(change.values()) or method is Method.INTERPOLATED:
            self._result.methods |= dict.fromkeys(change, method)

    def _flag_if_large(self, change: dict[str, float], share: float) -> None:
        """Marks the quantity as uncertain if this share of `change` is over its tolerance."""
        if math.hypot(*change.values()) * share > self._quantity.tolerance:
            name = "position" if self._quantity.is_position else self._quantity.names[-1]
            self._result.uncertain = name.replace("_", " ")

    def _earlier(self) -> Iterator[_Occurrence]:
        """Yields the packets that sent the quantity before the gap, the latest first."""
        sent_us: int | None = self._sent_us
        while sent_us is not None:
            number = bisect_left(self._samples, sent_us, key=TIME_OF)
            if self._samples[number].time_us != sent_us or not (own := self._own(number)):
                return
            yield _Occurrence(number, sent_us, own)
            previous = self._own(number - 1) if number else None
            sent_us = previous.last_sent_us(self._quantity.names) if previous else None
            if sent_us is not None and sent_us >= self._samples[number].time_us:
                return  # each step must go back in time, or the loop would not end

    def _later(self) -> Iterator[_Occurrence]:
        """Yields the packets that sent it after the gap, within twice the maximum age."""
        for number in range(self._index + 1, len(self._samples)):
            time_us, own = self._samples[number].time_us, self._own(number)
            if own is None or time_us - self._now.time_us > 2 * self._max_age_us:
                return
            if own.last_sent_us(self._quantity.names) == time_us:
                yield _Occurrence(number, time_us, own)

    def _own(self, number: int) -> HeldValues | None:
        """Returns the node's values at a sample, or None if that is on another track segment."""
        sample, path = self._samples[number], self._path
        if path not in sample.poses or sample.track_segment(path) != self._now.track_segment(path):
            return None
        return sample.tree.nodes[path].own
