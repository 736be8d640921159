"""The pose of one substream at any time, from the samples of its history.

The pose at a sample's own time is made in three steps:

1. The gaps in the held values are filled, for the node and each of its ancestors.
2. The values are read as a pose, which takes on the warnings of its motion and of its gaps.
3. The pose is checked against the producer's frame centre and corners.

The pose at any other time comes from those of the samples around it:

    interpolated   There is one on each side, in one track segment, within the maximum age of each
                   other, or within 30 s if the sensor is at rest. The position is linear in ECEF
                   and the rotation a slerp, so north, the antimeridian and the poles are not
                   special.
    extrapolated   The nearest is within the maximum age, and another beyond it gives the rates.
    held           The nearest is within the maximum age, and no other is of use.
    no pose        The nearest is further off than that, or has no pose itself.

An estimate that may be off by more than the tolerance carries the warning `pose_gap`.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from rangefeed.geometry.rotation import slerp
from rangefeed.pipeline import quality
from rangefeed.pipeline.pose import camera_pose, crosscheck, gap_filling, report_on_change
from rangefeed.pipeline.pose.camera_pose import Calibration, FieldOfView, Method, NoPose, Pose
from rangefeed.pipeline.pose.gap_filling import GapFill, Quantity
from rangefeed.pipeline.pose.report_on_change import CENTRE, FOOTPRINT, POSITION, HeldValues
from rangefeed.pipeline.pose.samples import TIME_OF, PoseSample
from rangefeed.pipeline.pose.substreams import Path, is_amend, is_anonymous_amend, parent_of
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

ReadPose = Callable[[int, HeldValues], Pose | NoPose]

_MAX_ZOOM_STEP = 0.2  # a larger change between two samples, as a share, is a switch of lens
_UNEVEN_TURN = 0.1  # how far from steady a turn between two samples may be, as a share of it
_MAX_BASELINES = 10  # an extrapolation reaches at most this many times its baseline
_USUAL_SPEED = 50.0  # m/s, assumed where a lone sample shows none

_ANGLES = (*report_on_change.ATTITUDE, *report_on_change.POINTING)
# Pairs of the items that a producer may send, and the check of a pose against them.
_CHECKS = ((CENTRE, crosscheck.check_centre), (FOOTPRINT, crosscheck.check_corners))
# The warnings that a provisional estimate can cause, through no fault of the producer.
_OF_ESTIMATE = (
    WarningCode.POSE_GAP,
    WarningCode.CENTRE_MISMATCH,
    WarningCode.CORNER_MISMATCH,
    WarningCode.SLANT_RANGE_MISMATCH,
)
_NO_NODE = NoPose("the nearest packet has no such segment or amend set")


class _Filled(NamedTuple):
    """A node's values at one sample, inherited ones included, with their gaps filled."""

    state: HeldValues
    fills: tuple[GapFill, ...]  # one for each node, from the root down
    notes: tuple[str, ...] = ()


@dataclass(slots=True)
class PoseTrack:
    """Computes the poses of the node at `path`. It keeps no state, and is made for each query."""

    samples: Sequence[PoseSample]  # in time order, and never empty
    path: Path
    read: ReadPose
    max_age_us: int

    def pose_at(self, time_us: int) -> Pose | NoPose:
        """Returns the pose at any time: exact, interpolated, extrapolated or held."""
        samples, after = self.samples, self.index_of(time_us)
        around = range(max(0, after - 1), min(after + 1, len(samples)))
        nearest = min(around, key=lambda index: abs(samples[index].time_us - time_us))
        age_us = abs(samples[nearest].time_us - time_us)
        pose = self._sample_pose(nearest)
        if age_us and len(around) == 2 and self._are_continuous(after - 1, after):
            start, end = self._sample_pose(after - 1), self._sample_pose(after)
            if isinstance(start, Pose) and isinstance(end, Pose) and self._can_bridge(start, end):
                return _interpolate(start, end, time_us)
        if age_us > self.max_age_us:
            return NoPose(
                f"the pose is stale: the nearest is {age_us / 1e6:.3f} s away, "
                f"and the limit is {self.max_age_us / 1e6:g} s"
            )
        if isinstance(pose, NoPose):
            return pose
        if age_us:
            pose = self._extrapolate(nearest, pose, time_us)
        # A jump's warning starts at the sample after it. But an estimate just before the jump, or
        # a pose that is alone in its track segment, is as likely to be the wrong one.
        if age_us or nearest == 0 or not self._are_continuous(nearest - 1, nearest):
            return self._with_next_jump(nearest, pose)
        return pose

    def index_of(self, time_us: int) -> int:
        """Returns the index of the first sample at or after a time."""
        return bisect_left(self.samples, time_us, key=TIME_OF)

    def near(self, time_us: int) -> list[PoseSample]:
        """Returns the samples within the maximum age of a time, the nearest first."""
        start, stop = map(self.index_of, (time_us - self.max_age_us, time_us + self.max_age_us + 1))
        return sorted(self.samples[start:stop], key=lambda sample: abs(sample.time_us - time_us))

    def is_provisional(self, index: int) -> bool:
        """Whether a packet that is yet to come may alter the pose at a sample."""
        if self.path in self.samples[index].final_poses:
            return False
        filled = self._filled(index, self.path)
        return filled is not None and any(fill.is_provisional for fill in filled.fills)

    def warnings_as_sent(self, index: int) -> QualityWarnings:
        """Returns a sample's warnings, without those that our own gap filling may have caused."""
        found = self._sample_pose(index).warnings
        ours = _OF_ESTIMATE if found and self.is_provisional(index) else (WarningCode.POSE_GAP,)
        return tuple(warning for warning in found if warning.code not in ours)

    # Between and beyond the samples

    def _are_continuous(self, first: int, second: int) -> bool:
        """Whether two samples are in one track segment, with no jump or lost fix to part them."""
        path = self.path
        while is_anonymous_amend(path):  # it comes and goes, so its parent's motion decides
            path = parent_of(path)
        return self.samples[first].track_segment(path) == self.samples[second].track_segment(path)

    def _can_bridge(self, start: Pose, end: Pose) -> bool:
        """Whether two poses are close enough in time to interpolate.

        A sensor at rest has no change to report, and may be silent for a whole refresh period.
        """
        at_rest = _is_at_rest(start, end)
        limit_us = report_on_change.REFRESH_PERIOD_US if at_rest else self.max_age_us
        return end.time_us - start.time_us <= limit_us

    def _extrapolate(self, index: int, edge: Pose, time_us: int) -> Pose:
        """Continues or holds `edge`, the pose of the nearest sample, to a time before or after."""
        age_us, away = abs(time_us - edge.time_us), -1 if time_us > edge.time_us else 1
        # The rates come from a second pose on the far side. A baseline as long as the
        # extrapolation keeps the samples' noise from being magnified.
        far, baseline_us = None, 0
        for other in range(index + away, len(self.samples) if away > 0 else -1, away):
            apart_us = abs(self.samples[other].time_us - edge.time_us)
            if baseline_us >= age_us or apart_us > self.max_age_us:
                break
            pose = self._sample_pose(other)
            if isinstance(pose, NoPose) or not self._are_continuous(other, index):
                break
            far, baseline_us = pose, apart_us
        if far is None or _MAX_BASELINES * baseline_us < age_us:
            pose, method = edge, Method.HELD
            is_close = _USUAL_SPEED * age_us / 1e6 <= camera_pose.TOLERANCE_M
        else:
            turned_us = min(age_us, camera_pose.MAX_TURN_EXTRAPOLATION_US)
            pose = _blend(edge, edge, far, -age_us / baseline_us, -turned_us / baseline_us)
            method = Method.least(Method.EXTRAPOLATED, edge.method)
            # The further angle that the sensor has turned through, if it went on turning.
            missed_deg = edge.angle_to(far) * (age_us - turned_us) / baseline_us
            is_close = _is_at_rest(edge, far) or (
                camera_pose.manoeuvre_error_m(age_us) <= camera_pose.TOLERANCE_M
                and missed_deg <= camera_pose.TOLERANCE_DEG
            )
        pose = pose._replace(time_us=time_us, method=method, age_us=edge.age_us + age_us)
        if is_close:
            return pose
        return pose.warned(WarningCode.POSE_GAP, f"the nearest pose is {age_us / 1e6:.2f} s away")

    def _with_next_jump(self, index: int, pose: Pose) -> Pose:
        """Adds the jump warnings of the sample after `index`, if that starts a track segment."""
        is_cut_off = index + 1 < len(self.samples) and not self._are_continuous(index, index + 1)
        if is_cut_off and isinstance(following := self._sample_pose(index + 1), Pose):
            jumps = tuple(each for each in following.warnings if each.code in quality.JUMPS)
            return pose._replace(warnings=quality.merge(pose.warnings, jumps))
        return pose

    # At a sample

    def _sample_pose(self, index: int) -> Pose | NoPose:
        """Returns the pose at a sample's own time, with its gaps filled and all of its warnings."""
        sample = self.samples[index]
        if (pose := sample.final_poses.get(self.path)) is not None:
            return pose
        filled = self._filled(index, self.path)
        if filled is None:
            return _NO_NODE
        pose = self._read_filled(index, filled)
        if isinstance(pose, Pose):
            found = [self._crosscheck(index, filled, *check) for check in _CHECKS]
            stated_range = crosscheck.stated_range(pose, filled.state)
            pose = pose._replace(
                warnings=quality.merge(pose.warnings, *found), stated_range=stated_range
            )
        # An estimate depends on other samples, which may yet come, so it is not cached.
        is_estimate = any(fill.is_provisional or fill.changes for fill in filled.fills)
        if not is_estimate and self.path in sample.poses:
            sample.final_poses[self.path] = pose
        return pose

    def _read_filled(self, index: int, filled: _Filled) -> Pose | NoPose:
        """Reads a pose from filled values, and records in it how they came about."""
        sample, (state, fills, notes) = self.samples[index], filled
        time_us, held = sample.time_us, sample.poses.get(self.path)
        if any(fill.is_stale for fill in fills):
            age_s = (time_us - (state.last_sent_us(POSITION) or 0)) / 1e6
            return NoPose(
                f"the position is stale: it was last sent {age_s:.3f} s before, "
                "by a platform that was moving"
            )
        is_as_held = not notes and not any(fill.changes for fill in fills)
        pose = held.pose if held and is_as_held else self.read(time_us, state)
        if isinstance(pose, NoPose):
            return pose
        found = [*pose.warnings, *sample.motion_warnings(self.path)]
        if uncertain := next((fill.uncertain for fill in fills if fill.uncertain), None):
            detail = f"the {uncertain} was changing, and was not sent"
            found.append(QualityWarning(WarningCode.POSE_GAP, detail))
        method, age_us = _method_and_age(time_us, state, fills)
        return pose._replace(
            method=method,
            age_us=age_us,
            amendment=self._nearest_with_node(index, self.path).tree.amendment(self.path),
            notes=(*pose.notes, *notes),
            warnings=tuple(found),
        )

    def _crosscheck(
        self,
        index: int,
        own: _Filled,
        names: tuple[str, ...],
        check: Callable[[Pose, HeldValues], QualityWarnings],
    ) -> QualityWarnings:
        """Runs `check` on the last packet that sent `names`; its result holds until the next one.

        An old centre or corner is true only of the pose that it came with. The exception is a
        centre that was left out because it has not moved, which is checked against this pose.
        """
        sent_us = own.state.last_sent_us(names)
        if names is CENTRE and any(fill.is_centre_unchanged for fill in own.fills):
            sent_us = self.samples[index].time_us
        if sent_us is None:
            return ()
        then = bisect_left(self.samples, sent_us, hi=index, key=TIME_OF)
        filled = own if then == index else self._filled(then, self.path)
        if filled is None or self.samples[then].time_us != sent_us:
            return ()
        pose = self._read_filled(then, filled)
        return check(pose, filled.state) if isinstance(pose, Pose) else ()

    def _filled(self, index: int, path: Path) -> _Filled | None:
        """Returns a node's values at a sample with their gaps filled, or None if it has none."""
        sample = self.samples[index]
        if path not in sample.poses:
            return self._from_nearest_amend(index, path) if is_anonymous_amend(path) else None
        node = sample.tree.nodes[path]
        fill = gap_filling.fill(self.samples, index, path, self.max_age_us)
        own = node.own.shifted(fill.changes) if fill.changes else node.own
        if not path:
            return _Filled(own, (fill,))
        if (parent := self._filled(index, parent_of(path))) is None:
            return None
        if is_amend(path) and node.reported_us < sample.time_us:
            # An amend set holds corrected values, not corrections. Once the parent has moved on
            # from where it was when they were sent, they are out of date.
            for quantity, change in self._parent_changes(node.reported_us, index, path, own):
                is_held = not change.keys() & fill.changes.keys()
                if is_held and math.hypot(*change.values()) > quantity.tolerance:
                    fill.uncertain = "amended pose"
        return _Filled(own.inheriting(parent.state), (*parent.fills, fill), parent.notes)

    def _from_nearest_amend(self, index: int, path: Path) -> _Filled | None:
        """Corrects a packet that lacks an anonymous amend set, by the nearest that has it.

        The amended values move as the parent's have since then, so the correction stays the same.
        """
        amended, time_us = self._nearest_with_node(index, path), self.samples[index].time_us
        parent = self._filled(index, parent_of(path))
        if path not in amended.poses or parent is None:
            return None
        own = amended.tree.nodes[path].own
        for _, change in self._parent_changes(amended.time_us, index, path, own):
            own = own.shifted(change)
        own = replace(own, sent_us=dict.fromkeys(own.sent_us, time_us))
        note = "the correction is that of an amend set in another packet"
        return _Filled(own.inheriting(parent.state), parent.fills, (note,))

    def _parent_changes(
        self, since_us: int, index: int, path: Path, own: HeldValues
    ) -> list[tuple[Quantity, dict[str, float]]]:
        """Returns how a node's parent has changed from a time to a sample, in what `own` overrides.

        Each change is under the name of the form that `own` has, which may not be the parent's.
        """
        start, end = (self._filled(i, parent_of(path)) for i in (self.index_of(since_us), index))
        changes = []
        for quantity in gap_filling.QUANTITIES:
            if start and end and (change := quantity.change(start.state, end.state)):
                forms = {
                    n: n if quantity.is_position else own.form(*quantity.names) for n in change
                }
                named = {f: change[n] for n, f in forms.items() if f and own.form(f)}
                changes.append((quantity, named))
        return changes

    def _nearest_with_node(self, index: int, path: Path) -> PoseSample:
        """Returns the nearest sample that has a node, within the maximum age; or else this one."""
        sample = self.samples[index]
        if path in sample.poses:
            return sample
        return next((other for other in self.near(sample.time_us) if path in other.poses), sample)


def _method_and_age(
    time_us: int, state: HeldValues, fills: Sequence[GapFill]
) -> tuple[Method, int]:
    """Returns the worse of how the position and the angles were obtained, and the greater age."""
    found = []
    for names in (POSITION, _ANGLES):
        age_us = time_us - (state.last_sent_us(names) or time_us)
        used = [fill.methods[name] for fill in fills for name in names if name in fill.methods]
        method = Method.least(*used) if used else Method.HELD if age_us > 0 else Method.EXACT
        found.append((method, 0 if method is Method.INTERPOLATED else max(age_us, 0)))
    return Method.least(*(method for method, _ in found)), max(age for _, age in found)


def _is_at_rest(start: Pose, end: Pose) -> bool:
    return bool((start.position == end.position).all() and (start.rotation == end.rotation).all())


def _interpolate(start: Pose, end: Pose, time_us: int) -> Pose:
    """Returns the pose between two. What cannot be blended comes from the nearer one."""
    share = (time_us - start.time_us) / (end.time_us - start.time_us)
    pose = _blend(start if share <= 0.5 else end, start, end, share, share)._replace(
        time_us=time_us,
        optics=_interpolate_optics(start.optics, end.optics, share),
        method=Method.least(Method.INTERPOLATED, start.method, end.method),
        warnings=quality.merge(start.warnings, end.warnings),
    )
    # A turn is never quite steady, and the error of taking it so is largest halfway.
    turn = start.angle_to(end)
    if _UNEVEN_TURN * turn * min(share, 1 - share) > camera_pose.TOLERANCE_DEG:
        detail = f"the line of sight turned {turn:.0f}° between two poses"
        return pose.warned(WarningCode.POSE_GAP, detail)
    return pose


def _blend(base: Pose, start: Pose, end: Pose, moved: float, turned: float) -> Pose:
    """Returns `base`, moved and turned by these shares of the way from `start` to `end`.

    A negative share extrapolates away from `end`.
    """
    first, second = start.body_rotation, end.body_rotation
    return base._replace(
        position=start.position + moved * (end.position - start.position),
        rotation=slerp(start.rotation, end.rotation, turned),
        body_rotation=None if first is None or second is None else slerp(first, second, turned),
    )


def _interpolate_optics(
    start: camera_pose.Optics, end: camera_pose.Optics, share: float
) -> camera_pose.Optics:
    """Interpolates a zoom. Across a switch of lens, the nearer sample's value is used."""

    def between(first: float, last: float) -> float:
        if abs(last - first) > _MAX_ZOOM_STEP * first:
            return first if share <= 0.5 else last
        return first + share * (last - first)

    if isinstance(start, FieldOfView) and isinstance(end, FieldOfView):
        vertical = (start if share <= 0.5 else end).vertical
        if start.vertical and end.vertical:
            vertical = between(start.vertical, end.vertical)
        return FieldOfView(between(start.horizontal, end.horizontal), vertical)
    if isinstance(start, Calibration) and isinstance(end, Calibration):
        return replace(start if share <= 0.5 else end, focal=between(start.focal, end.focal))
    return start if share <= 0.5 else end
