"""Builds pose metadata, and passes it through the real encoders and decoders."""

from rangefeed.codecs import klv, st0601, st1107, st1601
from rangefeed.geometry import geodesy
from rangefeed.geometry.rotation import to_angles

START = 1_700_000_000_000_000
LEVEL = {
    "sensor_latitude": 48.0,
    "sensor_longitude": 11.0,
    "sensor_hae_extended": 1500.0,
    "platform_heading": 0.0,
    "platform_pitch": 0.0,
    "platform_roll": 0.0,
    "sensor_azimuth": 0.0,
    "sensor_elevation": -45.0,
    "sensor_roll": 0.0,
    "horizontal_fov": 24.0,
}
METRIC = {
    **dict(zip(("ecef_x", "ecef_y", "ecef_z"), geodesy.to_ecef(48, 11, 1500), strict=True)),
    "azimuth": 90,
    "pitch": -30,
    "roll": 0,
    "focal_length": 50,
    "pixel_width": 0.01,
    "rows": 1000,
    "columns": 2000,
}


def at(seconds):
    return START + round(seconds * 1e6)


def uas(seconds, values, extra=b"", covariance=None):
    """Returns a decoded ST 0601 set with these values."""
    packet = st0601.encode({"time_us": at(seconds), **values}, extra, covariance)
    return st0601.decode(klv.packet_value(packet))


def metric(seconds, values, extra=b"", covariance=None):
    """Returns a decoded ST 1107 set with these values."""
    packet = st1107.encode({"time_us": at(seconds), **values}, extra, covariance)
    return st1107.decode(klv.packet_value(packet))


def amend(values, registration=None, covariance=None):
    items = st0601.encode_items(values, covariance)
    if registration:
        items += klv.encode_item(st0601.REGISTRATION_TAG, st1601.encode_items(registration))
    return klv.encode_item(st0601.AMEND_TAG, items)


def northbound(seconds):
    """Returns the ST 0601 values of a level flight north at about 55 m/s."""
    return LEVEL | {"sensor_latitude": 48 + 5e-4 * seconds}


def place_of(pose):
    return tuple(geodesy.to_geodetic(pose.position))


def angles_of(pose, rotation=None):
    ned = geodesy.ned_to_ecef(*place_of(pose)[:2])
    return to_angles(ned.T @ (pose.rotation if rotation is None else rotation))
