"""Finds the camera to write with a frame: its own, or one from the poses that the user gives.

A frame is written without a camera rather than with one that would place it wrongly.
"""

import bisect
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

import numpy as np

from rangefeed.config.errors import BadValue, UserError
from rangefeed.config.text_files import Notify
from rangefeed.files.tables import pose_tables
from rangefeed.geometry import projective, rotation
from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.pipeline.quality import WarningCode

# Takes a `time_us`, and returns the camera's latitude, longitude, height, heading, pitch and roll.
PoseAt = Callable[[int], Sequence[float] | None]
ExteriorOrientation = tuple[Floats, Floats]  # ECEF position and rotation

_LONGEST_RECORDING_US = 10**13  # a smaller time counts from a recording's start, not from 1970
_LONGEST_GAP_US = 2_000_000  # the longest gap between poses that a reader interpolates by default


def own_camera(frame: RangeFrame, notify: Notify) -> FrameCamera | None:
    """Returns the camera that a frame was decoded with, if a reader can still rely on it."""
    if frame.camera is None:
        return None
    # A stream cannot carry a quality warning, and without it a reader would trust the position.
    # The video clock's warning is no reason to doubt the position.
    if warnings := [code for code in frame.warnings if code != WarningCode.VIDEO_CLOCK]:
        notify(f"frames with the warning {warnings[0]} are written without their place")
        return None
    camera, to_camera = frame.camera.camera, frame.camera.to_camera
    # The homography that a reader will derive must be the one that the frame was located with.
    as_read = frame.transform
    if as_read is None:
        as_read = projective.stretching(frame.range.shape, camera.interior.shape)
    if not np.allclose(to_camera / to_camera[2, 2], as_read, rtol=1e-9, atol=1e-9):
        notify("frames whose size or transform was changed are written without their place")
        return None
    if frame.camera.covariance is not None:
        notify("the pose's own errors are not written, so a reader's CE90 and LE90 leave them out")
    return camera


class PoseCameras:
    """Makes a pinhole camera for each frame, from the user's table or function of poses.

    `fov` and `video_size` describe the image that a frame's transform maps to. Without a transform,
    that may be the range image itself.
    """

    def __init__(
        self,
        pose: Path | PoseAt,
        fov: float | Sequence[float] | None,
        video_size: tuple[int, int] | None,
        notify: Notify,
    ) -> None:
        if fov is None:
            raise BadValue("a pose needs fov, the field of view in degrees")
        self._fov = np.ravel(fov).astype(float).tolist()
        if len(self._fov) not in (1, 2) or not all(0.01 <= a <= 179 for a in self._fov):
            raise BadValue("fov must be one angle or two, across and down, of 0.01 to 179 degrees")
        if video_size and not (len(video_size) == 2 and all(0 < n < 2**16 for n in video_size)):
            raise BadValue("video_size must be rows and columns, each 1 to 65535")
        self._video_size = video_size and (int(video_size[0]), int(video_size[1]))
        self._at = _PoseTable(pose, notify).at if isinstance(pose, Path) else partial(_call, pose)
        self._notify = notify

    def camera_for(self, frame: RangeFrame) -> FrameCamera | None:
        if frame.transform is not None and not self._video_size:
            raise BadValue("a pose with a transform needs video_size, the size that it leads to")
        if (exterior := self._at(frame.time_us)) is None:
            self._notify("frames at a time that has no pose are written without a place")
            return None
        shape = self._video_size or (frame.range.shape[0], frame.range.shape[1])
        return FrameCamera(*exterior, Interior.from_field_of_view(shape, *self._fov))


def _call(pose_at: PoseAt, time_us: int) -> ExteriorOrientation | None:
    """Calls the user's function of poses, and checks what it returns."""
    if (pose := pose_at(time_us)) is None:
        return None
    values = np.asarray(pose)
    is_six_numbers = values.shape == (6,) and values.dtype.kind in "fiu"
    if not (is_six_numbers and np.isfinite(values).all() and pose_tables.is_on_earth(*pose[:2])):
        raise BadValue(f"its pose {pose!s:.100} is no {', '.join(pose_tables.COLUMNS)}")
    return pose_tables.to_ecef(*map(float, pose))


def _refuse(problem: str) -> NoReturn:
    raise BadValue(problem)


class _PoseTable:
    """Interpolates the poses of a CSV file. A single row is a camera that stands still."""

    def __init__(self, path: Path, notify: Notify) -> None:
        try:
            rows = sorted(pose_tables.read_poses(path, notify, _refuse).items())
        except UserError as error:
            raise BadValue(str(error)) from None
        if not rows:
            raise BadValue(f"{path} has no poses under its header")
        self._times_us = [round(min(max(seconds, -1e20), 1e20) * 1e6) for seconds, _ in rows]
        self._poses = [pose for _, pose in rows]
        self._zero_us: int | None = None  # the `time_us` of the table's time 0
        self._path, self._notify = path, notify

    def at(self, time_us: int) -> ExteriorOrientation | None:
        """Returns the pose at a time, or None outside the table.

        The position is interpolated along a straight line, and the attitude by slerp.
        """
        times = self._times_us
        if len(times) == 1:
            return pose_tables.to_ecef(*self._poses[0])
        if self._zero_us is None:
            self._zero_us = self._find_zero(time_us)
        time_us -= self._zero_us
        if not times[0] <= time_us <= times[-1]:
            return None
        after = max(1, bisect.bisect_left(times, time_us))
        gap_us = times[after] - times[after - 1]
        first, second = self._poses[after - 1 : after + 1]
        fraction = (time_us - times[after - 1]) / (gap_us or 1)
        if gap_us > _LONGEST_GAP_US and first != second and 0 < fraction < 1:
            self._notify(f"{self._path} has gaps of over 2 s, which are bridged by straight lines")
        start, start_attitude = pose_tables.to_ecef(*first)
        end, end_attitude = pose_tables.to_ecef(*second)
        attitude = rotation.slerp(start_attitude, end_attitude, fraction)
        return start + fraction * (end - start), attitude

    def _find_zero(self, first_frame_us: int) -> int:
        """Decides whether the table's times count from the first frame, or on the frames' clock.

        They count from the first frame if they are small while the frames have calendar times.
        """
        first, last = self._times_us[0], self._times_us[-1]
        if last < _LONGEST_RECORDING_US <= first_frame_us:
            self._notify(f"the times in {self._path} are taken as seconds from the first frame")
            return first_frame_us
        if not first - _LONGEST_RECORDING_US < first_frame_us <= last:
            raise BadValue(
                f"it is at {first_frame_us / 1e6:.6f} s, and the poses in {self._path} run from "
                f"{first / 1e6:.6f} to {last / 1e6:.6f} s; a column of microseconds is time_us"
            )
        return 0
