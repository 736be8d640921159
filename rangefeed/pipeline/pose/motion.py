"""Whether each pose can follow from the one before it."""

import math
from typing import NamedTuple

from rangefeed.pipeline.pose.camera_pose import Pose
from rangefeed.pipeline.pose.report_on_change import POSE, POSITION, REFRESH_PERIOD_US, HeldValues
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

_TOP_SPEED = 340.0  # m/s: range sensors fly below the speed of sound
_SPEED_MARGIN = 50.0  # m/s, over twice the last speed; the doubling allows for uneven time stamps
_FIX_NOISE_M = 30.0  # a receiver that changes satellites moves by less
_FIX_INTERVAL_S = 2.0  # and gives a fix at least this often, so a hover earns no longer a leap
_SPEED_HOLDS_S = 5.0
_TOP_SLEW_DEG_S, _SLEW_NOISE_DEG = 180.0, 3.0  # turrets are built for 60 to 120°/s
_SAME_PLACE_M, _SAME_LOOK_DEG = 0.1, 0.01  # over the rounding of any form that ST 0601 has
_CLOCK_DOUBT_US = 2_000_000  # a clock in whole seconds spoils the next time stamp too


class MotionState(NamedTuple):
    pose: Pose  # the latest
    state: HeldValues
    moved_us: int  # when the place last changed; a receiver's last fix is often repeated
    speed: float | None = None
    track_segment: int = 0  # nothing is interpolated from one leg to another
    left: "MotionState | None" = None  # the track that a jump left
    lasting: tuple[tuple[int, QualityWarning], ...] = ()  # each with the time that it ends

    @property
    def warnings(self) -> QualityWarnings:
        return tuple(warning for _, warning in self.lasting)

    def followed_by(self, pose: Pose, state: HeldValues) -> "MotionState":
        time_us = pose.time_us
        lasting = {warning.code: (end, warning) for end, warning in self.lasting if time_us <= end}
        track_segment, left = (
            self.track_segment,
            self.left if WarningCode.POSITION_JUMP in lasting else None,
        )
        moved_us, speed = self.moved_us, self.speed
        distance, seconds = self._step_to(pose)
        turn = angle_between(pose, self.pose)
        changed = [name for name in POSE if state.values.get(name) != self.state.values.get(name)]
        sent_us = min((self.state.sent_us.get(name, 0) for name in changed), default=0)

        is_restated = any(self.state.sent_us.get(name) == time_us for name in changed)
        if is_restated and (distance > _SAME_PLACE_M or turn > _SAME_LOOK_DEG):
            detail = f"poses {distance:.1f} m and {turn:.2f}° apart are both stamped {time_us}"
            warning = QualityWarning(WarningCode.POSE_CONFLICT, detail)
            lasting[warning.code] = (time_us + _CLOCK_DOUBT_US, warning)
        elif not self._can_reach(pose):
            track_segment, moved_us = track_segment + 1, time_us
            if left and left._can_reach(pose):
                del lasting[WarningCode.POSITION_JUMP]
                speed, left = left.speed, None
            else:
                # Either track may be the wrong one, so the doubt lasts as long as a value holds.
                left = left or self._replace(left=None)
                detail = f"the position moved {distance:.0f} m in {seconds:.2f} s"
                lasting[WarningCode.POSITION_JUMP] = (
                    time_us + REFRESH_PERIOD_US,
                    QualityWarning(WarningCode.POSITION_JUMP, detail),
                )
        else:
            if seconds > 0 and any(name in changed for name in POSITION):
                moved_us, speed = time_us, distance / seconds
            if turn > _SLEW_NOISE_DEG + _TOP_SLEW_DEG_S * (took_s := (time_us - sent_us) / 1e6):
                detail = f"the line of sight turned {turn:.0f}° in {took_s:.3f} s"
                warning = QualityWarning(WarningCode.ATTITUDE_JUMP, detail)
                track_segment, lasting[warning.code] = (
                    track_segment + 1,
                    (time_us + _CLOCK_DOUBT_US, warning),
                )
        return MotionState(
            pose, state, moved_us, speed, track_segment, left, tuple(lasting.values())
        )

    def _step_to(self, pose: Pose) -> tuple[float, float]:
        """Metres, and the seconds that they may have taken."""
        since_move_s = (pose.time_us - self.moved_us) / 1e6
        since_pose_s = (pose.time_us - self.pose.time_us) / 1e6
        seconds = min(since_move_s, since_pose_s + _FIX_INTERVAL_S)
        return math.dist(pose.position.tolist(), self.pose.position.tolist()), seconds

    def _can_reach(self, pose: Pose) -> bool:
        distance, seconds = self._step_to(pose)
        speed = _TOP_SPEED
        if self.speed is not None and seconds < _SPEED_HOLDS_S:
            speed = min(speed, 2 * self.speed + _SPEED_MARGIN)
        return distance <= _FIX_NOISE_M + speed * seconds


def angle_between(first: Pose, second: Pose) -> float:
    """Degrees between two lines of sight."""
    chord = math.dist(first.rotation[:, 0].tolist(), second.rotation[:, 0].tolist())
    return math.degrees(2 * math.asin(min(1.0, chord / 2)))
