"""A live frame never waits for its pose. So it gets a better one, if any came, when it is used."""

from dataclasses import replace

from rangefeed.pipeline import quality
from rangefeed.pipeline.align import collaborative, geolocation
from rangefeed.pipeline.align.collaborative import CollaborativeSensor
from rangefeed.pipeline.events import Frame, GroundView
from rangefeed.pipeline.options import FrameCameraOptions
from rangefeed.pipeline.pose import NoPose, Pose
from rangefeed.pipeline.pose.camera_pose import Method
from rangefeed.service.web.held_frames import CachedFrame


def settled(held: CachedFrame) -> Frame:
    frame, source, sensors = held.frame, held.source, held.source.pipeline.sensors
    if held.is_final or frame.view is geolocation.BAD_TRANSFORM:
        return frame
    image = frame.image
    pose = sensors.poses(frame.stream, frame.program).at(image.time_us)
    if not _tells_more(pose, frame):
        return frame
    is_apart = source.settings.collaborative and image.transform is None
    video = None if is_apart else frame.parent_shape
    view = geolocation.view_of(image.range, image.kind, image.transform, pose, video)
    found = quality.merge(
        view.warnings, tuple(d for d in frame.warnings if d not in frame.view.warnings)
    )
    camera = None
    if isinstance(view, GroundView):
        rows, columns = image.range.shape
        camera = geolocation.range_camera(view, (rows, columns), image.transform, video)
    marking = sensors.marking(image.time_us) or image.security
    image = replace(image, camera=camera, warnings=quality.codes(found), security=marking)
    held.frame = replace(frame, image=image, view=view, warnings=found)
    return held.frame


def _tells_more(pose: Pose | NoPose, frame: Frame) -> bool:
    if not set(quality.codes(pose.warnings)) <= set(frame.image.warnings):
        return True
    if isinstance(pose, NoPose) or isinstance(frame.view, NoPose):
        return isinstance(pose, Pose)
    return Method.least(pose.method, frame.view.pose.method) is not pose.method


def collaborative_sensor(held: CachedFrame, time_us: int) -> CollaborativeSensor | NoPose:
    """As it was when it took the picture of this time. The last one found outlives the poses."""
    if held.sensor and held.sensor[0] == time_us:
        return held.sensor[1]
    source = held.source
    frame = replace(held.frame, image=replace(held.frame.image, time_us=time_us), video=None)
    poses = source.pipeline.sensors.poses(frame.stream, frame.program)
    sensor = collaborative.sensor_for(frame, source.settings, poses, source.rsm)
    if isinstance(sensor, CollaborativeSensor) and isinstance(
        source.settings.collaborative, FrameCameraOptions
    ):
        held.sensor = (time_us, sensor)
    return sensor
