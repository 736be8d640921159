"""One node's pose at the time of each packet, with all that is to be doubted in it."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from rangefeed.pipeline import quality
from rangefeed.pipeline.pose import crosscheck, gap_filling
from rangefeed.pipeline.pose.camera_pose import Method, NoPose, Pose
from rangefeed.pipeline.pose.gap_filling import QUANTITIES, GapFill
from rangefeed.pipeline.pose.report_on_change import (
    ATTITUDE,
    CENTRE,
    FOOTPRINT,
    POINTING,
    POSITION,
    HeldValues,
)
from rangefeed.pipeline.pose.samples import TIME_OF, PoseSample
from rangefeed.pipeline.pose.substreams import Path, is_amend, is_anonymous_amend, parent_of
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

ReadPose = Callable[[int, HeldValues], Pose | NoPose]

_CHECKS = ((CENTRE, crosscheck.check_centre), (FOOTPRINT, crosscheck.check_corners))
_OF_ESTIMATE = (
    WarningCode.POSE_GAP,
    WarningCode.CENTRE_MISMATCH,
    WarningCode.CORNER_MISMATCH,
    WarningCode.SLANT_RANGE_MISMATCH,
)
_NO_NODE = NoPose("the nearest packet has no such segment or amend set")


class _Filled(NamedTuple):
    state: HeldValues
    fillings: tuple[GapFill, ...]  # from the root down
    notes: tuple[str, ...] = ()


class PoseTrack:
    def __init__(
        self, samples: Sequence[PoseSample], path: Path, read: ReadPose, max_age_us: int
    ) -> None:
        self.samples, self.max_age_us = samples, max_age_us
        self._path, self._read = path, read

    def pose(self, index: int) -> Pose | NoPose:
        sample = self.samples[index]
        if (pose := sample.final_poses.get(self._path)) is not None:
            return pose
        filled = self._filled(index, self._path)
        if filled is None:
            return _NO_NODE
        pose = self._unchecked(index, filled)
        if isinstance(pose, Pose):
            found = [self._check(index, filled, *check) for check in _CHECKS]
            stated_range = crosscheck.stated_range(pose, filled.state)
            pose = pose._replace(
                warnings=quality.merge(pose.warnings, *found), stated_range=stated_range
            )
        if (
            not any(f.is_provisional or f.changes for f in filled.fillings)
            and self._path in sample.poses
        ):
            sample.final_poses[self._path] = pose
        return pose

    def warnings_as_sent(self, index: int) -> QualityWarnings:
        """Without those that come of our estimate of what the packet left out."""
        found = self.pose(index).warnings
        of_estimate = (
            _OF_ESTIMATE if found and self.is_provisional(index) else (WarningCode.POSE_GAP,)
        )
        return tuple(warning for warning in found if warning.code not in of_estimate)

    def track_segment(self, index: int) -> int | None:
        sample, path = self.samples[index], self._path
        while is_anonymous_amend(path):
            path = parent_of(path)
        return sample.track_segment(path)

    def is_provisional(self, index: int) -> bool:
        """Whether a packet that is yet to come may alter this pose."""
        if self._path in self.samples[index].final_poses:
            return False
        filled = self._filled(index, self._path)
        return filled is not None and any(filling.is_provisional for filling in filled.fillings)

    def _unchecked(self, index: int, filled: _Filled) -> Pose | NoPose:
        sample, (state, fillings, notes) = self.samples[index], filled
        time_us, view = sample.time_us, sample.poses.get(self._path)
        if any(filling.is_stale for filling in fillings):
            age_s = (time_us - (state.last_sent_us(POSITION) or 0)) / 1e6
            return NoPose(
                f"the position is stale: it was last sent {age_s:.3f} s before, "
                "by a platform that was moving"
            )
        is_as_held = view and not notes and not any(filling.changes for filling in fillings)
        pose = view.pose if view and is_as_held else self._read(time_us, state)
        if isinstance(pose, NoPose):
            return pose
        found = [*pose.warnings, *sample.warnings(self._path)]
        if uncertain := next(
            (filling.uncertain for filling in fillings if filling.uncertain), None
        ):
            found.append(
                QualityWarning(
                    WarningCode.POSE_GAP, f"the {uncertain} was changing, and was not sent"
                )
            )
        method, age_us = _method(time_us, state, fillings)
        return pose._replace(
            method=method,
            age_us=age_us,
            amendment=self._nearest_with_node(index, self._path).tree.amendment(self._path),
            notes=(*pose.notes, *notes),
            warnings=tuple(found),
        )

    def _check(
        self,
        index: int,
        own: _Filled,
        names: tuple[str, ...],
        check: Callable[[Pose, HeldValues], QualityWarnings],
    ) -> QualityWarnings:
        """The verdict on the last packet that sent `names` stands until the next one."""
        sent_us = own.state.last_sent_us(names)
        if names is CENTRE and any(filling.is_centre_unchanged for filling in own.fillings):
            sent_us = self.samples[index].time_us
        if sent_us is None:
            return ()
        then = bisect_left(self.samples, sent_us, hi=index, key=TIME_OF)
        filled = own if then == index else self._filled(then, self._path)
        if filled is None or self.samples[then].time_us != sent_us:
            return ()
        pose = self._unchecked(then, filled)
        return check(pose, filled.state) if isinstance(pose, Pose) else ()

    def _filled(self, index: int, path: Path) -> _Filled | None:
        sample = self.samples[index]
        if path not in sample.poses:
            return self._borrowed(index, path) if is_anonymous_amend(path) else None
        node = sample.tree.nodes[path]
        filling = gap_filling.fill(self.samples, index, path, self.max_age_us)
        own = node.own.shifted(filling.changes) if filling.changes else node.own
        if not path:
            return _Filled(own, (filling,))
        if (parent := self._filled(index, parent_of(path))) is None:
            return None
        if is_amend(path) and node.reported_us < sample.time_us:
            then = bisect_left(self.samples, node.reported_us, key=TIME_OF)
            for quantity, change in self._drift(then, index, path, own):
                is_held = not change.keys() & filling.changes.keys()
                if is_held and math.hypot(*change.values()) > quantity.tolerance:
                    filling.uncertain = "amended pose"
        return _Filled(own.inheriting(parent.state), (*parent.fillings, filling), parent.notes)

    def _borrowed(self, index: int, path: Path) -> _Filled | None:
        """Where only some packets are amended, the nearest correction is applied to the others."""
        lender, time_us = self._nearest_with_node(index, path), self.samples[index].time_us
        parent = self._filled(index, parent_of(path))
        if path not in lender.poses or parent is None:
            return None
        own = lender.tree.nodes[path].own
        then = bisect_left(self.samples, lender.time_us, key=TIME_OF)
        for _, change in self._drift(then, index, path, own):
            own = own.shifted(change)
        own = replace(own, sent_us=dict.fromkeys(own.sent_us, time_us))
        note = "the correction is that of an amend set in another packet"
        return _Filled(own.inheriting(parent.state), parent.fillings, (note,))

    def _drift(
        self, then: int, now: int, path: Path, own: HeldValues
    ) -> list[tuple[gap_filling.Quantity, dict[str, float]]]:
        """How the parent has changed, from one packet to another, in what `own` overrides."""
        start, end = (self._filled(index, parent_of(path)) for index in (then, now))
        drifts = []
        for quantity in QUANTITIES if start and end else ():
            assert start and end
            if change := quantity.change(start.state, end.state):
                forms = {
                    n: n if quantity.is_position else own.form(*quantity.names) for n in change
                }
                named = {f: change[n] for n, f in forms.items() if f and own.form(f)}
                drifts.append((quantity, named))
        return drifts

    def _nearest_with_node(self, index: int, path: Path) -> PoseSample:
        """Failing any within the maximum age, the sample itself."""
        sample = self.samples[index]
        if path in sample.poses:
            return sample
        holders = (
            s for s in near(self.samples, sample.time_us, self.max_age_us) if path in s.poses
        )
        return next(holders, sample)


def near(samples: Sequence[PoseSample], time_us: int, reach_us: int) -> list[PoseSample]:
    """The nearest first."""
    start, stop = (
        bisect_left(samples, at, key=TIME_OF) for at in (time_us - reach_us, time_us + reach_us + 1)
    )
    return sorted(samples[start:stop], key=lambda sample: abs(sample.time_us - time_us))


def _method(time_us: int, state: HeldValues, fillings: Sequence[GapFill]) -> tuple[Method, int]:
    """The lesser of how the position and the attitude came about, and for how long."""
    found = [(Method.EXACT, 0)]
    for names in (POSITION, (*ATTITUDE, *POINTING)):
        age_us = time_us - (state.last_sent_us(names) or time_us)
        used = [f.methods[name] for f in fillings for name in names if name in f.methods]
        method = Method.least(*used) if used else Method.HELD if age_us > 0 else Method.EXACT
        found.append((method, 0 if method is Method.INTERPOLATED else max(age_us, 0)))
    return Method.least(*(method for method, _ in found)), max(age for _, age in found)
