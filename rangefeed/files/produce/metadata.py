"""Encodes the packets that go before a frame's range sets: its camera and its security marking.

ST 0601 describes a centred pinhole camera, by its pose and two fields of view, and carries the
ST 0102 marking. ST 1107 is added for a camera that needs more: an offset principal point, lens
distortion, or the image size for a transform. Once a set has been sent, every later frame has it.

A reader holds each value until it is replaced (report-on-change: ST 0601.19, 6.5). So a frame
without a camera must clear the position, with zero-length items, or it would inherit the last.
"""

import numpy as np

from rangefeed.codecs import st0102, st0601, st1107
from rangefeed.codecs.fields import Value
from rangefeed.config.errors import BadValue
from rangefeed.config.text_files import Notify
from rangefeed.geometry import geodesy, geoid, rotation
from rangefeed.geometry.distortion import Distortion
from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.pipeline.pose.report_on_change import ECEF, GEODETIC

Values = dict[str, Value | None]  # items by name; None is written as a zero-length item

_HEIGHTS_M, _HIGHEST_MSL_M = (-900, 40_000), 19_000  # the ranges of ST 0601 tags 104 and 15
_PIXEL_MM = 0.005  # ST 1107 needs a pixel size, though only its ratio to the focal length matters


class MetadataEncoder:
    """Makes each frame's ST 0601 and ST 1107 packets, and remembers what a reader now holds."""

    def __init__(self, country: str | None, notify: Notify) -> None:
        self._country = (country or "").upper()
        if country and not (country.isascii() and country.isalpha() and len(country) in (2, 3)):
            raise BadValue(f"country is {country!r}, not a code of two or three letters")
        self._notify = notify
        self._marking: st0102.Marking | None = None
        self._st0601: Values = {}
        self._st1107: Values = {}

    def packets(self, frame: RangeFrame, camera: FrameCamera | None, is_posed: bool) -> list[bytes]:
        """Returns the packets to send before `frame`.

        `is_posed` says that other frames may have a camera, even if this one has none.
        """
        self._update_marking(frame.security)
        lens = camera or (frame.camera and frame.camera.camera)
        # A transform needs the image's size, which ST 0601 leaves to the video.
        needs_st1107 = frame.transform is not None or (lens and not _fits_st0601(lens.interior))
        if camera:
            self._st0601 = _st0601_values(camera)
            if self._st1107 or needs_st1107:
                self._st1107 = _st1107_values(camera)
        elif is_posed or self._st0601:
            # Clear the position, or a reader would use that of the frame before or after.
            self._st0601 = dict.fromkeys(GEODETIC)
            if self._st1107 or needs_st1107:
                self._st1107 = dict.fromkeys(ECEF)
        time: Values = {"time_us": frame.time_us}
        packets = []
        try:
            if self._st0601 or self._marking:
                packets.append(st0601.encode(time | self._st0601, security=self._marking))
            if self._st1107:
                packets.append(st1107.encode(time | self._st1107))
        except ValueError as error:
            raise BadValue(f"its camera cannot be written: {error}") from None
        return packets

    def _update_marking(self, banner: str | None) -> None:
        """Makes `banner` the marking to send. A frame without one keeps the marking before it."""
        earlier = self._marking
        if not banner:
            if earlier:
                self._notify("a marking never lapses, so unmarked frames take the one before them")
            return
        if earlier and earlier.banner == banner:
            return
        try:
            self._marking = st0102.from_banner(banner, self._country)
        except ValueError as error:
            raise BadValue(f"the marking {banner[:80]!r} cannot be written: {error}") from None
        # A reader merges a marking that has no classifying country into the one that it holds.
        if self._marking.after(earlier).banner != banner:
            raise BadValue(f"the marking can change to {banner!r} only if country is given")
        if not self._country:
            self._notify(
                "the marking names no classifying country, which ST 0102 asks for; give country"
            )


def _geodetic_pose(camera: FrameCamera) -> tuple[float, ...]:
    """Returns latitude, longitude, ellipsoid height, and the camera's azimuth, pitch and roll."""
    latitude, longitude, height = geodesy.to_geodetic(camera.position).tolist()
    in_ned = geodesy.ned_to_ecef(latitude, longitude).T @ camera.rotation
    return latitude, longitude, height, *rotation.to_angles(in_ned)


def _fits_st0601(interior: Interior) -> bool:
    """Whether this is a centred camera without distortion, which two fields of view describe."""
    is_centred = np.allclose(interior.principal, np.divide(interior.shape, 2), rtol=0, atol=1e-3)
    return is_centred and not interior.distortion


def _st0601_values(camera: FrameCamera) -> Values:
    """Returns a camera as ST 0601 items.

    The platform's attitude is not known, so it is written as level and heading north. The sensor's
    relative angles then hold the whole rotation.
    """
    latitude, longitude, height, azimuth, elevation, roll = _geodetic_pose(camera)
    if not _HEIGHTS_M[0] <= height <= _HEIGHTS_M[1]:
        low, high = _HEIGHTS_M
        raise BadValue(
            f"its camera is at a height of {height:.0f} m; ST 0601 holds {low} to {high}"
        )
    msl = height - geoid.undulation(latitude, longitude)
    tangents = np.divide(camera.interior.shape, camera.interior.focal) / 2
    down, across = (2 * np.degrees(np.arctan(tangents))).tolist()
    return {
        "sensor_latitude": latitude,
        "sensor_longitude": longitude,
        "sensor_msl": msl if _HEIGHTS_M[0] <= msl <= _HIGHEST_MSL_M else None,  # for older readers
        "sensor_hae_extended": height,
        **dict.fromkeys(("platform_heading", "platform_pitch", "platform_roll"), 0),
        "sensor_azimuth": azimuth,
        "sensor_elevation": elevation,
        "sensor_roll": roll,
        "horizontal_fov": across,
        "vertical_fov": down,
    }


def _st1107_values(camera: FrameCamera) -> Values:
    """Returns a camera as ST 1107 items, whose focal plane is in millimetres, x right and y up."""
    interior = camera.interior
    (rows, columns), focal = interior.shape, _PIXEL_MM * interior.focal[1]
    pixel_height = focal / interior.focal[0]
    lens = (interior.distortion or Distortion()).in_focal_lengths(1 / focal)
    groups = {
        "ecef_x ecef_y ecef_z": camera.position.tolist(),
        "azimuth pitch roll": _geodetic_pose(camera)[3:],
        "rows columns": (rows, columns),
        "focal_length pixel_height pixel_width": (focal, pixel_height, _PIXEL_MM),
        "principal_y": [(rows / 2 - interior.principal[0]) * pixel_height],
        "principal_x": [(interior.principal[1] - columns / 2) * _PIXEL_MM],
        "radial_0 radial_1 radial_2 radial_3": lens.radial,
        "decentering_1 decentering_2 decentering_3": lens.decentering,
        "affine_scale affine_skew": lens.affine,
    }
    return {
        name: value
        for names, values in groups.items()
        for name, value in zip(names.split(), values, strict=True)
    }
