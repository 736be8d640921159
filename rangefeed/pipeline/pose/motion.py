"""Judges whether each pose can follow from the one before it.

Each substream's poses come in one by one, and `MotionState` carries what is needed to judge the
next: the last pose, the speed, and the warnings that still apply. Three things cannot be true:

    pose_conflict   One time stamp carries two different poses.
    position_jump   The position has moved further than an aircraft flies in that time.
    attitude_jump   The line of sight has turned further than a turret slews in that time.

A jump is a discontinuity: it starts a new track segment, and nothing is interpolated from one
track segment to another. (That has nothing to do with ST 0601's segment sets.) No pose is dropped,
since the stream does not show which side of a jump is the wrong one. Instead, the poses after it
carry the warning for a while. A position that returns to its old track ends the warning at once.
"""

import math
from typing import NamedTuple

from rangefeed.pipeline.pose.camera_pose import Pose
from rangefeed.pipeline.pose.report_on_change import POSE, POSITION, REFRESH_PERIOD_US, HeldValues
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

_TOP_SPEED = 340.0  # m/s: range sensors fly below the speed of sound
_SPEED_MARGIN = 50.0  # m/s, added to twice the last speed; doubling allows for uneven time stamps
_SPEED_VALID_S = 5.0  # over a longer step, the last speed says nothing
_FIX_NOISE_M = 30.0  # a receiver that changes satellites moves by less
_FIX_INTERVAL_S = 2.0  # a receiver gives a new fix at least this often
_TOP_SLEW_DEG_S, _SLEW_NOISE_DEG = 180.0, 3.0  # turrets are built for 60 to 120°/s
_SAME_POSITION_M, _SAME_ANGLE_DEG = 0.1, 0.01  # poses this close count as the same
# How long a conflict or an attitude jump is warned of. A clock that counts whole seconds makes
# the next time stamp wrong too.
_WARNING_LASTS_US = 2_000_000


class MotionState(NamedTuple):
    """What is known of one substream's motion, as of its latest pose."""

    pose: Pose
    state: HeldValues  # the values that the pose was read from
    moved_us: int  # when the position last changed; producers often repeat a receiver's last fix
    speed: float | None = None  # m/s, over that change
    track_segment: int = 0  # counts the jumps so far
    before_jump: "MotionState | None" = None  # the track that a position jump left
    active: tuple[tuple[int, QualityWarning], ...] = ()  # warnings, each with the time that it ends

    @property
    def warnings(self) -> QualityWarnings:
        return tuple(warning for _, warning in self.active)

    def followed_by(self, pose: Pose, state: HeldValues) -> "MotionState":
        """Judges the next pose, which was read from `state`, and returns the motion after it."""
        time_us, moved_us, speed = pose.time_us, self.moved_us, self.speed
        active = {warning.code: (end, warning) for end, warning in self.active if time_us <= end}
        segment = self.track_segment
        before_jump = self.before_jump if WarningCode.POSITION_JUMP in active else None
        (distance, seconds), turn = self._step_to(pose), pose.angle_to(self.pose)
        changed = [name for name in POSE if state.values.get(name) != self.state.values.get(name)]
        # When each of those items was sent before. It may have been changing ever since.
        sent_us = [self.state.sent_us.get(name) for name in changed]

        def warn(code: WarningCode, detail: str, lasts_us: int = _WARNING_LASTS_US) -> None:
            active[code] = (time_us + lasts_us, QualityWarning(code, detail))

        if time_us in sent_us and (distance > _SAME_POSITION_M or turn > _SAME_ANGLE_DEG):
            detail = f"poses {distance:.1f} m and {turn:.2f}° apart are both stamped {time_us}"
            warn(WarningCode.POSE_CONFLICT, detail)
        elif not self._can_reach(pose):
            segment, moved_us = segment + 1, time_us
            if before_jump and before_jump._can_reach(pose):  # it is back on its old track
                del active[WarningCode.POSITION_JUMP]
                speed, before_jump = before_jump.speed, None
            else:
                # Either track may be the wrong one, so the warning lasts a whole refresh period.
                before_jump = before_jump or self._replace(before_jump=None)
                detail = f"the position moved {distance:.0f} m in {seconds:.2f} s"
                warn(WarningCode.POSITION_JUMP, detail, REFRESH_PERIOD_US)
        else:
            if seconds > 0 and not set(changed).isdisjoint(POSITION):
                moved_us, speed = time_us, distance / seconds
            took_s = (time_us - min((at or 0 for at in sent_us), default=0)) / 1e6
            if turn > _SLEW_NOISE_DEG + _TOP_SLEW_DEG_S * took_s:
                segment += 1
                detail = f"the line of sight turned {turn:.0f}° in {took_s:.3f} s"
                warn(WarningCode.ATTITUDE_JUMP, detail)
        return MotionState(pose, state, moved_us, speed, segment, before_jump, (*active.values(),))

    def _step_to(self, pose: Pose) -> tuple[float, float]:
        """Returns the metres to a later pose, and the seconds that they may have taken.

        The time counts from the last change of position, since the poses in between may have
        repeated an old fix. A fix is never very old, so a long hover does not excuse a long jump.
        """
        since_move_s = (pose.time_us - self.moved_us) / 1e6
        since_pose_s = (pose.time_us - self.pose.time_us) / 1e6
        seconds = min(since_move_s, since_pose_s + _FIX_INTERVAL_S)
        return math.dist(pose.position.tolist(), self.pose.position.tolist()), seconds

    def _can_reach(self, pose: Pose) -> bool:
        """Whether the aircraft can have flown to a later pose's position."""
        distance, seconds = self._step_to(pose)
        speed = _TOP_SPEED
        if self.speed is not None and seconds < _SPEED_VALID_S:
            speed = min(speed, 2 * self.speed + _SPEED_MARGIN)
        return distance <= _FIX_NOISE_M + speed * seconds
