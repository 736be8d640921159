"""Encodes the simulated flight's ST 0601 packets, with a security marking and a covariance."""

import numpy as np

from rangefeed.codecs import klv, st0102, st0601, st1010, st1601
from rangefeed.geometry import geodesy
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.simulator import terrain
from rangefeed.simulator.flight import Pose

ALGORITHM = "roof-match"
_MARKING = st0102.Marking("UNCLASSIFIED", "CHE", caveats="SIMULATED")
# What is added to a pose to make it wrong. These and the sigmas are in degrees, or metres for the
# height.
_POSE_ERROR = {"sensor_latitude": -1e-4, "sensor_hae_extended": 4.0, "sensor_elevation": 0.5}
_SIGMAS = {
    "sensor_latitude": 1e-5,
    "sensor_longitude": 1.5e-5,
    "sensor_hae_extended": 2.0,
    "platform_heading": 0.05,
    "platform_pitch_full": 0.02,
    "platform_roll_full": 0.02,
    "sensor_azimuth": 0.01,
    "sensor_elevation": 0.01,
    "sensor_roll": 0.01,
}
_COVARIANCE = st1010.Covariance(
    tuple(st0601.TAGS[name] for name in _SIGMAS), tuple(_SIGMAS.values())
)
_TIE_POINTS = 6


def pose_packet(
    time_us: int, pose: Pose, camera: FrameCamera, slant_range: float, has_error: bool
) -> bytes:
    """Encodes one ST 0601 packet.

    With `has_error`, the base pose is wrong. An amend set then holds the true values, and an
    ST 1601 geo-registration with the tie points that would have found them.
    """
    items = b""
    if has_error:
        amendment = st0601.encode_items({name: pose[name] for name in _POSE_ERROR})
        amendment += klv.encode_item(
            st0601.REGISTRATION_TAG, st1601.encode_items(_tie_points(camera))
        )
        items = klv.encode_item(st0601.AMEND_TAG, amendment)
        pose = pose | {name: pose[name] + error for name, error in _POSE_ERROR.items()}
    about = {"time_us": time_us, "slant_range": slant_range}
    return st0601.encode(
        {"platform_designation": "simulator", **about, **pose}, items, _COVARIANCE, _MARKING
    )


def _tie_points(camera: FrameCamera) -> st1601.GeoRegistration:
    """Returns a geo-registration on the roof corners nearest the middle of the image."""
    corners = terrain.to_ecef(np.array([(b.east, b.north, b.roof) for b in terrain.BUILDINGS]))
    pixels = camera.ground_to_image(corners)
    chosen = np.linalg.norm(pixels - camera.interior.principal, axis=1).argsort()[:_TIE_POINTS]
    ground = geodesy.to_geodetic(corners[chosen])
    return st1601.GeoRegistration(
        ALGORITHM,
        "1.0",
        pixels=pixels[chosen] - 0.5,  # for tie points, the first pixel's centre is (0, 0)
        ground=ground[:, :2],
        heights=ground[:, 2],
        pixel_errors=np.tile([0.5, 0.5, 0.0], (_TIE_POINTS, 1)),
        ground_errors=np.tile([0.3, 0.3, 0.0, 0.5, 0.0, 0.0], (_TIE_POINTS, 1)),
    )
