"""A live frame never waits for its pose. So it gets a better one, if any came, when it is used."""

from rangefeed.pipeline.align import collaborative
from rangefeed.pipeline.align.collaborative import CollaborativeSensor
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.pose import NoPose
from rangefeed.pipeline.sensor_descriptions import FrameCameraOptions
from rangefeed.service.web.held_frames import CachedFrame


def refine(cached: CachedFrame) -> Frame:
    if not cached.is_final:
        cached.frame = cached.source.pipeline.locator.refine(cached.frame)
    return cached.frame


def collaborative_sensor(cached: CachedFrame, time_us: int) -> CollaborativeSensor | NoPose:
    """As it was when it took the picture of this time. The last one found outlives the poses."""
    if cached.sensor and cached.sensor[0] == time_us:
        return cached.sensor[1]
    source, frame = cached.source, cached.frame
    poses = source.pipeline.sensors.poses(frame.content.stream, frame.content.program)
    sensor = collaborative.sensor_for(frame, source.settings, poses, source.rsm, time_us)
    if isinstance(sensor, CollaborativeSensor) and isinstance(
        source.settings.collaborative, FrameCameraOptions
    ):
        cached.sensor = (time_us, sensor)
    return sensor
