"""The pose at any time, from those of the packets around it."""

from bisect import bisect_left
from dataclasses import replace

from rangefeed.geometry.rotation import slerp
from rangefeed.pipeline import quality
from rangefeed.pipeline.pose.camera_pose import (
    MAX_TURN_EXTRAPOLATION_US,
    TOLERANCE_DEG,
    TOLERANCE_M,
    Calibration,
    FieldOfView,
    Method,
    NoPose,
    Optics,
    Pose,
    manoeuvre_error_m,
)
from rangefeed.pipeline.pose.motion import angle_between
from rangefeed.pipeline.pose.report_on_change import REFRESH_PERIOD_US
from rangefeed.pipeline.pose.samples import TIME_OF
from rangefeed.pipeline.pose.track import PoseTrack
from rangefeed.pipeline.quality import QualityWarning, WarningCode

_MAX_ZOOM_STEP = 0.2  # a larger change between two samples is a switch of lens
_UNEVEN_TURN = 0.1  # how far from steady a turn between two samples may be, as a share of it
_USUAL_SPEED = 50.0  # m/s, where a lone sample shows none


def pose_at(track: PoseTrack, time_us: int) -> Pose | NoPose:
    samples = track.samples
    split = bisect_left(samples, time_us, key=TIME_OF)
    around = range(max(0, split - 1), min(split + 1, len(samples)))
    nearest = min(around, key=lambda index: abs(samples[index].time_us - time_us))
    age_us = abs(samples[nearest].time_us - time_us)
    pose = track.pose(nearest)
    if age_us and len(around) == 2 and track.track_segment(split - 1) == track.track_segment(split):
        before, after = track.pose(split - 1), track.pose(split)
        if isinstance(before, Pose) and isinstance(after, Pose):
            gap_us = after.time_us - before.time_us
            if gap_us <= (REFRESH_PERIOD_US if _is_at_rest(before, after) else track.max_age_us):
                return _interpolate(before, after, time_us)
    if age_us > track.max_age_us:
        return NoPose(
            f"the pose is stale: the nearest is {age_us / 1e6:.3f} s away, "
            f"and the limit is {track.max_age_us / 1e6:g} s"
        )
    if isinstance(pose, NoPose):
        return pose
    if age_us:
        pose = _extrapolate(track, nearest, pose, time_us)
    # A first pose that the next one jumps away from is as doubtful as that one.
    is_alone = nearest == 0 or track.track_segment(nearest - 1) != track.track_segment(nearest)
    if (is_alone or age_us) and nearest + 1 < len(samples):
        is_cut_off = track.track_segment(nearest + 1) != track.track_segment(nearest)
        if is_cut_off and isinstance(following := track.pose(nearest + 1), Pose):
            jumps = tuple(d for d in following.warnings if d.code in quality.JUMPS)
            return pose._replace(warnings=quality.merge(pose.warnings, jumps))
    return pose


def _is_at_rest(before: Pose, after: Pose) -> bool:
    return bool(
        (before.position == after.position).all() and (before.rotation == after.rotation).all()
    )


def _interpolate(before: Pose, after: Pose, time_us: int) -> Pose:
    share = (time_us - before.time_us) / (after.time_us - before.time_us)
    nearest = before if share <= 0.5 else after
    pose = _blend(nearest, before, after, share, share)._replace(
        time_us=time_us,
        optics=_zoom(nearest.optics, before.optics, after.optics, share),
        method=Method.least(Method.INTERPOLATED, before.method, after.method),
        warnings=quality.merge(before.warnings, after.warnings),
    )
    turn = angle_between(before, after)
    if _UNEVEN_TURN * turn * min(share, 1 - share) > TOLERANCE_DEG:
        return _with_gap(pose, f"the line of sight turned {turn:.0f}° between two poses")
    return pose


def _extrapolate(track: PoseTrack, index: int, edge: Pose, time_us: int) -> Pose:
    age_us, away = abs(time_us - edge.time_us), -1 if time_us > edge.time_us else 1
    # A baseline as long as the reach keeps the samples' noise from being magnified.
    anchor, baseline_us = None, 0
    for other in range(index + away, len(track.samples) if away > 0 else -1, away):
        apart_us = abs(track.samples[other].time_us - edge.time_us)
        if baseline_us >= age_us or apart_us > track.max_age_us:
            break
        pose = track.pose(other)
        if isinstance(pose, NoPose) or track.track_segment(other) != track.track_segment(index):
            break
        anchor, baseline_us = pose, apart_us
    if anchor is None or 10 * baseline_us < age_us:
        pose, method = edge, Method.HELD
        is_sure = _USUAL_SPEED * age_us / 1e6 <= TOLERANCE_M
    else:
        turned_us = min(age_us, MAX_TURN_EXTRAPOLATION_US)
        pose = _blend(edge, edge, anchor, -age_us / baseline_us, -turned_us / baseline_us)
        method = Method.least(Method.EXTRAPOLATED, edge.method)
        unturned = angle_between(edge, anchor) * (age_us - turned_us) / baseline_us
        is_sure = _is_at_rest(edge, anchor) or (
            manoeuvre_error_m(age_us) <= TOLERANCE_M and unturned <= TOLERANCE_DEG
        )
    pose = pose._replace(time_us=time_us, method=method, age_us=edge.age_us + age_us)
    return pose if is_sure else _with_gap(pose, f"the nearest pose is {age_us / 1e6:.2f} s away")


def _blend(base: Pose, start: Pose, end: Pose, moved: float, turned: float) -> Pose:
    first, second = start.body_rotation, end.body_rotation
    return base._replace(
        position=start.position + moved * (end.position - start.position),
        rotation=slerp(start.rotation, end.rotation, turned),
        body_rotation=None if first is None or second is None else slerp(first, second, turned),
    )


def _with_gap(pose: Pose, detail: str) -> Pose:
    return pose._replace(
        warnings=quality.merge(pose.warnings, (QualityWarning(WarningCode.POSE_GAP, detail),))
    )


def _zoom(nearest: Optics, start: Optics, end: Optics, share: float) -> Optics:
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
    return nearest
