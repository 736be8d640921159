"""The packets that go before a frame's range sets: its camera and its security marking."""

import numpy as np

from rangefeed.codecs import st0102, st0601, st1107
from rangefeed.codecs.fields import Value
from rangefeed.config.errors import BadValue
from rangefeed.config.text_files import Report
from rangefeed.geometry import geodesy, geoid, rotation
from rangefeed.geometry.distortion import Distortion
from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.pipeline.pose.report_on_change import ECEF, GEODETIC

Values = dict[str, Value | None]

_HEIGHTS_M, _HIGHEST_MSL_M = (-900, 40_000), 19_000  # what tags 104 and 15 hold
_PIXEL_MM = 0.005  # ST 1107 wants a size, though only its ratio to the focal length matters


class MetadataEncoder:
    """A reader holds each value until it is replaced, so this remembers what has been said."""

    def __init__(self, country: str | None, notify: Report) -> None:
        self._country = (country or "").upper()
        if country and not (country.isascii() and country.isalpha() and len(country) in (2, 3)):
            raise BadValue(f"country is {country!r}, not a code of two or three letters")
        self._notify = notify
        self._marking: st0102.Marking | None = None
        self._st0601: Values = {}
        self._st1107: Values = {}

    def packets(self, frame: RangeFrame, camera: FrameCamera | None, is_posed: bool) -> list[bytes]:
        """`is_posed` if other frames may have a camera, though this one has none."""
        self._update_marking(frame.security)
        lens = camera or (frame.camera and frame.camera.camera)
        # A transform needs the picture's size, which ST 0601 leaves to the video to tell.
        needs_st1107 = frame.transform is not None or (
            lens and not _is_centred_pinhole(lens.interior)
        )
        if camera:
            self._st0601 = _st0601_values(camera)
            if self._st1107 or needs_st1107:
                self._st1107 = _st1107_values(camera)
        elif is_posed or self._st0601:
            # The place is cleared, or a reader would take that of the frame before or after.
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
        if self._marking.after(earlier).banner != banner:
            raise BadValue(f"the marking can change to {banner!r} only if country is given")
        if not self._country:
            self._notify(
                "the marking names no classifying country, which ST 0102 asks for; give country"
            )


def _geodetic_pose(camera: FrameCamera) -> tuple[float, ...]:
    latitude, longitude, height = geodesy.to_geodetic(camera.position).tolist()
    in_ned = geodesy.ned_to_ecef(latitude, longitude).T @ camera.rotation
    return latitude, longitude, height, *rotation.to_angles(in_ned)


def _is_centred_pinhole(interior: Interior) -> bool:
    """Whether two fields of view say all of it."""
    is_centred = np.allclose(interior.principal, np.divide(interior.shape, 2), rtol=0, atol=1e-3)
    return is_centred and not interior.distortion


def _st0601_values(camera: FrameCamera) -> Values:
    """The platform's own attitude is not known, so it is level and the sensor does the turning."""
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
