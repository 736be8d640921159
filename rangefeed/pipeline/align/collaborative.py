"""Builds the model of a collaborative sensor that does not share the range sensor's aperture.

The stream does not describe such a sensor, so the source's `collaborative` option does. A frame
camera or a line scanner rides on the same aircraft, and its model is that description placed on
the stream's poses. An RSM grid is a whole model already, and needs no pose.
"""

from dataclasses import dataclass

import numpy as np

from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.geometry.projective import Shape
from rangefeed.geometry.rotation import from_angles
from rangefeed.geometry.rsm_sensor import RsmSensor
from rangefeed.geometry.sensor import SensorModel
from rangefeed.geometry.trajectory import Trajectory
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pose import NoPose, Pose
from rangefeed.pipeline.pose.sensors import PoseSelection
from rangefeed.pipeline.sensor_descriptions import FrameCameraOptions, LineScannerOptions

_NO_BODY = NoPose("the pose does not tell the aircraft's own attitude")


@dataclass(frozen=True, slots=True)
class CollaborativeSensor:
    """A model that projects ground points into the collaborative image, and that image's size."""

    model: SensorModel
    shape: Shape | None  # None for a line scanner, whose strip has no end
    first_row: int = 0  # the line of a scanner's whole strip that the model calls row 0


def sensor_for(
    frame: Frame,
    options: Options,
    poses: PoseSelection,
    rsm: RsmSensor | None,
    time_us: int | None = None,
) -> CollaborativeSensor | NoPose:
    """Returns the sensor as it was at `time_us`, or else when it took this frame's picture."""
    described = options.collaborative
    if isinstance(described, FrameCameraOptions):
        # The aircraft moves between the range frame and the picture, so the picture's time counts.
        pose = poses.at((frame.video or frame.image).time_us if time_us is None else time_us)
        return _camera(described, pose, frame.parent_shape)
    if isinstance(described, LineScannerOptions):
        time_us = frame.image.time_us if time_us is None else time_us
        return _scanner(described, time_us, poses, options)
    return CollaborativeSensor(rsm, rsm.shape) if rsm else NoPose("no RSM grid is loaded")


def _camera(
    described: FrameCameraOptions, pose: Pose | NoPose, video_shape: Shape | None
) -> CollaborativeSensor | NoPose:
    """Mounts a frame camera on the gimbal or the airframe, by its lever arm and boresight."""
    if isinstance(pose, NoPose):
        return pose
    mount = pose.rotation if described.mount == "gimbal" else pose.body_rotation
    if mount is None:
        return _NO_BODY
    if (shape := described.size or video_shape) is None:
        return NoPose("the collaborative camera's size is not configured, and there is no video")
    angles = (described.horizontal_fov_deg, described.vertical_fov_deg)
    camera = FrameCamera(
        pose.position + mount @ described.lever_arm,
        mount @ from_angles(*described.mounting_deg),
        Interior.from_field_of_view(shape, *angles),
    )
    return CollaborativeSensor(camera, shape)


def _scanner(
    described: LineScannerOptions, time_us: int, poses: PoseSelection, options: Options
) -> CollaborativeSensor | NoPose:
    """Mounts a line scanner on the aircraft's trajectory around a time."""
    samples = {pose.time_us: pose for pose in poses.trajectory()}
    if any(pose.body_rotation is None for pose in samples.values()):
        return _NO_BODY
    times = np.array(sorted(samples), np.uint64)
    # Only an unbroken run of poses is used, since a curve across a gap would be invented.
    runs = np.split(times, np.flatnonzero(np.diff(times) > options.pose_max_age_s * 1e6) + 1)
    run = next((r.tolist() for r in reversed(runs) if len(r) > 1 and r[0] <= time_us), None)
    if run is None:
        return NoPose("a line scanner needs at least two poses around the frame")
    # Times and lines count from the run's start: seconds since 1970 would use up a float's digits.
    period_us = described.line_period * 1e6
    lines_before, into_line_us = divmod(run[0] - described.first_line_time_us, period_us)
    first_row = max(0, int(lines_before))
    trajectory = Trajectory(
        [(when - run[0]) / 1e6 for when in run],
        [samples[when].position for when in run],
        np.array([samples[when].body_rotation for when in run]),
    )
    first_line_time = ((first_row - lines_before) * period_us - into_line_us) / 1e6
    return CollaborativeSensor(described.on(trajectory, first_line_time), None, first_row)
