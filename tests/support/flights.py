"""A simulated flight as KLV that a test can corrupt, and the true location of each range."""

import functools
from dataclasses import dataclass, field

import numpy as np

from rangefeed.codecs import st0601, st1002
from rangefeed.geometry import cloud, geodesy
from rangefeed.pipeline.events import Frame, GroundView, Point
from rangefeed.pipeline.frames.encoder import Encoding, encode_frame
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.simulator.flight import Flight, cast_rays
from tests.support.streams import T0, muxer

FLIGHT, COUNT, STEP_US = Flight((6, 8), (360, 480)), 30, 100_000
POSE_PID, OTHER_PID = 0x101, 0x102


@dataclass
class Moment:
    """What the producer sends at one time. A test may change any of it."""

    time_us: int
    values: dict
    ranges: np.ndarray
    distance: float
    transform: np.ndarray
    pose_time_us: int
    has_pose: bool = True
    extra: list = field(default_factory=list)  # (PID, packet), sent after the pose


@functools.cache
def _truth(index):
    pose = FLIGHT.pose(index * STEP_US / 1e6)
    camera = FLIGHT.camera(pose)
    distance = float(cast_rays(camera, np.array(FLIGHT.video_shape) / 2).distance[0])
    ranges = FLIGHT.range_image(camera)[0]
    centre = camera.position + distance * camera.rotation[:, 0]
    latitude, longitude, height = geodesy.to_geodetic(centre).tolist()
    view = {"centre_latitude": latitude, "centre_longitude": longitude, "centre_hae": height}
    ecef = cloud.to_ecef(ranges, FLIGHT.transform, camera, is_depth=False)
    return pose | view | {"slant_range": distance}, ranges, distance, centre, ecef


def moments():
    times = [T0 + index * STEP_US for index in range(COUNT)]
    return [
        Moment(time_us, dict(values), ranges, distance, FLIGHT.transform, time_us)
        for time_us, (values, ranges, distance, *_) in zip(
            times, map(_truth, range(COUNT)), strict=True
        )
    ]


def stream(flown):
    mux = muxer(POSE_PID, OTHER_PID)
    parts = [mux.tables()]
    for m in flown:
        pose = st0601.encode({"time_us": m.pose_time_us, **m.values})
        point = st1002.encode(st1002.RangeSet(m.time_us, 2, point=st1002.SinglePoint(m.distance)))
        (frame,) = encode_frame(m.time_us, m.ranges, None, Encoding(1), transform=m.transform)
        packets = [(POSE_PID, pose)] * m.has_pose + [*m.extra, (POSE_PID, frame), (POSE_PID, point)]
        parts += [
            mux.klv(pid, packet, (m.time_us - T0) * 9 // 100, True) for pid, packet in packets
        ]
    return b"".join(parts)


def measurements(data, **options):
    pipeline = Pipeline("uav", Options(**options), is_recording=True)
    events = [*pipeline.feed_bytes(data), *pipeline.finish()]
    return [event for event in events if isinstance(event, Frame | Point)]


def outcomes(flown, **options):
    """Returns the location error in metres, and the warning codes, of each frame and point.

    The error is None if the location was withheld. A frame's is that of its worst pixel.
    """
    found = []
    for event in measurements(stream(flown), **{"video_size": FLIGHT.video_shape, **options}):
        is_frame = isinstance(event, Frame)
        *_, centre, ecef = _truth((event.content.time_us - T0) // STEP_US)
        error = None
        if is_frame and isinstance(event.view, GroundView):
            misses = event.image.ecef() - ecef
            error = np.nanmax(np.linalg.norm(misses, axis=-1))
        elif not is_frame and hasattr(event.fix, "ecef"):
            error = np.linalg.norm(event.fix.ecef - centre)
        found.append((error, {warning.code.value for warning in event.warnings}))
    assert len(found) == 2 * COUNT
    return found
