"""Simulates collaborative sensors that are not boresighted with the range sensor.

There is one of each kind: a frame camera, a line scanner, and a satellite described by an RSM grid.
Each has a true model, the configuration that describes it to rangefeed, and a picture of what it
saw, against which a projection can be checked.
"""

import math
from collections.abc import Callable
from pathlib import Path

import av
import numpy as np

from rangefeed.geometry import geodesy
from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.geometry.ground_systems import LocalFrame
from rangefeed.geometry.line_scanner import LineScanner
from rangefeed.geometry.projective import Shape
from rangefeed.geometry.rotation import from_angles
from rangefeed.geometry.sensor import SensorModel
from rangefeed.geometry.trajectory import Trajectory
from rangefeed.simulator import terrain
from rangefeed.simulator.flight import Flight, render
from rangefeed.simulator.nitf import write_rsm

LONGEST_PASS_S = 120

# Lever arms are metres forward, right and down. Angles are heading, pitch and roll in degrees.
_CAMERA_ARM, _CAMERA_ANGLES, _CAMERA_FIELD_DEG = [0.2, 1.5, -0.4], [1.5, -0.8, 2.0], 36.0
_SCANNER_ARM, _SCANNER_ANGLES = [-1.2, 0.3, 0.5], [0.5, 0.0, 10.0]
_LINE_PERIOD_S, _COLUMNS, _FOCAL_PX, _TILT_DEG = 0.04, 320, 400.0, 8.0
_SATELLITE_SHAPE = (500, 500)
_RSM_BOX = ([-500, -400, -30], [500, 400, 80])  # metres east, north and up of the origin

_CAMERA_CONFIG = f"""kind = "frame"
horizontal_fov_deg = {_CAMERA_FIELD_DEG}
lever_arm = {_CAMERA_ARM}
mounting_deg = {_CAMERA_ANGLES}
"""
_SCANNER_CONFIG = f"""kind = "line_scanner"
line_period = {_LINE_PERIOD_S}
columns = {_COLUMNS}
focal_px = {_FOCAL_PX}
tilt_deg = {_TILT_DEG}
lag_s = 3
lever_arm = {_SCANNER_ARM}
mounting_deg = {_SCANNER_ANGLES}
"""
_RSM_CONFIG = 'kind = "rsm"\nfile = "image.ntf"\n'


def offset_camera(range_sensor: FrameCamera, shape: Shape) -> FrameCamera:
    """Returns a video camera that sits beside the range sensor, on the same gimbal."""
    return FrameCamera(
        range_sensor.position + range_sensor.rotation @ _CAMERA_ARM,
        range_sensor.rotation @ from_angles(*_CAMERA_ANGLES),
        Interior.from_field_of_view(shape, _CAMERA_FIELD_DEG),
    )


def scanner(flight: Flight, seconds: float) -> LineScanner:
    """Returns a line scanner fixed to the airframe, on the exact path, not the reported one."""
    times = np.arange(-1, math.ceil(seconds / _LINE_PERIOD_S) + 2) * _LINE_PERIOD_S
    motions = [flight.motion(when) for when in times]
    rotations = [
        geodesy.ned_to_ecef(*geodesy.to_geodetic(position)[:2]) @ from_angles(*attitude)
        for position, attitude, _ in motions
    ]
    return LineScanner(
        Trajectory(times, [motion[0] for motion in motions], np.array(rotations)),
        0.0,
        _LINE_PERIOD_S,
        _COLUMNS,
        _FOCAL_PX,
        lines=len(times) - 3,
        tilt_deg=_TILT_DEG,
        lever_arm=np.array(_SCANNER_ARM),
        mounting=from_angles(*_SCANNER_ANGLES),
    )


def satellite() -> FrameCamera:
    """Returns an oblique camera, 4 km up, that stands in for a satellite.

    It is to the north, so it sees other walls than the aircraft does.
    """
    position = terrain.to_ecef(np.array([0.0, 2000, 4000]))
    north_east_down = geodesy.ned_to_ecef(*terrain.ORIGIN[:2])
    rotation = north_east_down @ from_angles(180, -math.degrees(math.atan2(4000, 2000)), 0)
    return FrameCamera(position, rotation, Interior.from_field_of_view(_SATELLITE_SHAPE, 9.0))


def write_files(
    kind: str,
    flight: Flight,
    start_us: int,
    seconds: float,
    folder: Path,
    write: Callable[[Path, bytes], object] = Path.write_bytes,
) -> None:
    """Writes the files of a sensor of `kind`: "frame", "line_scanner" or "rsm".

    They are `rangefeed.toml`, `image.png` and, for an RSM, `image.ntf`. The picture is what the
    sensor saw; for a frame camera, at the start of the flight.
    """
    folder.mkdir(parents=True, exist_ok=True)
    sensor: SensorModel
    if kind == "frame":
        shape, config = flight.video_shape, _CAMERA_CONFIG
        sensor = offset_camera(flight.camera(flight.pose(0)), shape)
    elif kind == "line_scanner":
        sensor = strip = scanner(flight, seconds)
        shape = (strip.lines or 1, _COLUMNS)
        config = f"{_SCANNER_CONFIG}first_line_time_us = {start_us}\n"
    else:
        sensor, shape, config = satellite(), _SATELLITE_SHAPE, _RSM_CONFIG
        site = LocalFrame.east_north_up(*terrain.ORIGIN)
        write_rsm(folder / "image.ntf", sensor, shape, *_RSM_BOX, site, write=write)
    write(folder / "rangefeed.toml", f"[defaults.collaborative]\n{config}".encode())
    encoder = av.CodecContext.create("png", "w")
    encoder.height, encoder.width, encoder.pix_fmt = *shape, "rgb24"
    frame = av.VideoFrame.from_ndarray(render(sensor, shape), "rgb24")
    packets = encoder.encode(frame) + encoder.encode(None)
    write(folder / "image.png", b"".join(map(bytes, packets)))
