"""A live frame never waits for its pose. So it gets a better one, if any came, when it is used."""

from rangefeed.pipeline.align import collaborative
from rangefeed.pipeline.align.collaborative import CollaborativeSensor
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.pose import NoPose
from rangefeed.pipeline.sensor_descriptions import FrameCameraOptions
from rangefeed.service.web.held_frames import CachedFrame


def settled(held: CachedFrame) -> Frame:
    if not held.is_final:
        held.frame = held.source.pipeline.locator.refine(held.frame)
    return held.frame


def collaborative_sensor(held: CachedFrame, time_us: int) -> CollaborativeSensor | NoPose:
    """As it was when it took the picture of this time. The last one found outlives the poses."""
    if held.sensor and held.sensor[0] == time_us:
        return held.sensor[1]
    source, frame = held.source, held.frame
    poses = source.pipeline.sensors.poses(frame.content.stream, frame.content.program)
    sensor = collaborative.sensor_for(frame, source.settings, poses, source.rsm, time_us)
    if isinstance(sensor, CollaborativeSensor) and isinstance(
        source.settings.collaborative, FrameCameraOptions
    ):
        held.sensor = (time_us, sensor)
    return sensor
