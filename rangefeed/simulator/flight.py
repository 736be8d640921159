"""An aircraft that circles or passes the town, and what its camera and range sensor see.

Everything is a function of the seconds since the start, so frames can be made in any order.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs import st0601
from rangefeed.geometry import geodesy, projective, rotation
from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.geometry.projective import Shape
from rangefeed.geometry.sensor import Floats, Image, SensorModel
from rangefeed.simulator import terrain

_RADIUS_M, _HEIGHT_M, _SPEED_M_S = 450.0, 550.0, 35.0
_RUN_IN_M, _STAND_OFF_M = 175.0, 100.0  # a survey's start, west and south of the origin
_FIELD_OF_VIEW_DEG = 30.0
# The range image spans this share of the video's width and height, and is turned by this angle.
_RANGE_COVER, _RANGE_TWIST_DEG = 0.86, 3.0

Pose = dict[str, float]  # by the names of `st0601.FIELDS`


@dataclass(frozen=True, slots=True)
class Flight:
    """The aircraft's path and its sensors' geometry.

    By default it circles the town, with a range sensor that shares the video camera's aperture. A
    survey is a straight pass, with a range sensor that has an aperture of its own. The pose is then
    that sensor's, and there is no ST 1202 transform.
    """

    range_shape: Shape = (192, 256)
    video_shape: Shape = (360, 480)
    is_survey: bool = False

    @property
    def camera_shape(self) -> Shape:
        """The image size of the camera whose pose is reported."""
        return self.range_shape if self.is_survey else self.video_shape

    def motion(self, seconds: float) -> tuple[Floats, tuple[float, float, float], Floats]:
        """Returns the ECEF position, (heading, pitch, roll) in degrees, and the ECEF aim point."""
        height, pitch = _HEIGHT_M + 6 * math.sin(seconds / 5), 2 * math.sin(seconds)
        flown, wobble = seconds * _SPEED_M_S, math.sin(1.7 * seconds)
        if self.is_survey:
            east = flown - _RUN_IN_M
            position, target = (east, -_STAND_OFF_M, height), (east, 0.0, 0.0)
            attitude = (90.0, pitch / 4, wobble / 2)
        else:
            turned = flown / _RADIUS_M
            position = (_RADIUS_M * math.sin(turned), _RADIUS_M * math.cos(turned), height)
            target, attitude = (0.0, 0.0, 0.0), (90 + math.degrees(turned), pitch, 15 + wobble)
        return terrain.to_ecef(np.array(position)), attitude, terrain.to_ecef(np.array(target))

    def pose(self, seconds: float) -> Pose:
        """Returns the pose as ST 0601 carries it, after a round trip through that encoding.

        The images are rendered from these rounded values, so they agree exactly with the stream.
        """
        position, attitude, target = self.motion(seconds)
        latitude, longitude, height = geodesy.to_geodetic(position).tolist()
        body = geodesy.ned_to_ecef(latitude, longitude) @ rotation.from_angles(*attitude)
        forward, right, down = ((target - position) @ body).tolist()
        rows, columns = self.camera_shape
        half_width = math.tan(math.radians(_FIELD_OF_VIEW_DEG / 2))
        values = {
            "sensor_latitude": latitude,
            "sensor_longitude": longitude,
            "sensor_hae_extended": height,
            "platform_heading": attitude[0] % 360,
            "platform_pitch_full": attitude[1],
            "platform_roll_full": attitude[2],
            "sensor_azimuth": math.degrees(math.atan2(right, forward)) % 360,
            "sensor_elevation": -math.degrees(math.atan2(down, math.hypot(forward, right))),
            "sensor_roll": 0.0,
            "horizontal_fov": _FIELD_OF_VIEW_DEG,
            "vertical_fov": 2 * math.degrees(math.atan(half_width * rows / columns)),
        }
        carried = st0601.decode(st0601.encode_items(values)).values
        return {name: float(carried[name] or 0) for name in values}

    def camera(self, pose: Pose) -> FrameCamera:
        """Returns the camera, in ECEF, that a pose describes."""
        place = (pose["sensor_latitude"], pose["sensor_longitude"])
        attitude = (pose[f"platform_{name}"] for name in ("heading", "pitch_full", "roll_full"))
        gimbal = (pose[f"sensor_{name}"] for name in ("azimuth", "elevation", "roll"))
        return FrameCamera(
            geodesy.to_ecef(*place, pose["sensor_hae_extended"]),
            geodesy.ned_to_ecef(*place)
            @ rotation.from_angles(*attitude)
            @ rotation.from_angles(*gimbal),
            Interior.from_field_of_view(
                self.camera_shape, pose["horizontal_fov"], pose["vertical_fov"]
            ),
        )

    @property
    def transform(self) -> Floats | None:
        """The homography from range pixels to video pixels, or None for a survey.

        It has a scale, a rotation and a slight perspective, so that every coefficient is exercised.
        """
        if self.is_survey:
            return None
        child, parent = np.array(self.range_shape), np.array(self.video_shape)
        twist = math.radians(_RANGE_TWIST_DEG)
        cos, sin = math.cos(twist), math.sin(twist)
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [4e-5, -2e-5, 1]])
        stretch = _RANGE_COVER * parent / child
        centred = projective.scaling(stretch, -stretch * child / 2)
        matrix: Floats = projective.scaling((1, 1), (parent / 2).tolist()) @ turn @ centred
        return matrix / float(matrix[2, 2])

    def range_image(self, camera: SensorModel) -> tuple[Image, Image]:
        """Returns the true perspective ranges and their sigmas, in metres. Water gives NaN."""
        hits = _cast_image(camera, self.range_shape, self.transform)
        ranges = np.where(hits.surface == terrain.WATER, np.nan, hits.distance)
        sigma = 0.05 + 4e-7 * ranges**2 + 0.1 * (hits.surface == terrain.GROUND)
        return ranges.reshape(self.range_shape), sigma.astype(np.float32).reshape(self.range_shape)


def render(sensor: SensorModel, shape: Shape) -> NDArray[np.uint8]:
    """Returns what a sensor sees of the scene, as rows × columns × (red, green, blue)."""
    return terrain.colours(_cast_image(sensor, shape)).reshape(*shape, 3)


def _cast_image(
    sensor: SensorModel, shape: Shape, homography: Floats | None = None
) -> terrain.Hits:
    """Casts the ray of every pixel of an image of `shape`, row by row.

    `homography` takes that image's pixels to the sensor's, if they differ. A frame camera, which
    must have no lens distortion, takes a faster way, to keep up in real time.
    """
    to_sensor = np.eye(3) if homography is None else homography
    if not isinstance(sensor, FrameCamera):
        return cast_rays(sensor, projective.apply(to_sensor, projective.pixel_centres(shape)))
    # Up to its length, a ray is linear in row and column, so three rays determine all the others.
    rows, columns = shape
    probes = np.array([[0.0, 0, 1], [rows, 0, 1], [0, columns, 1]]) @ to_sensor.T
    rays = sensor.interior.directions(probes[:, :2] / probes[:, 2:]) * probes[:, 2:]
    first, down, across = (rays @ sensor.rotation.T @ terrain.TO_ECEF)[:, :, None, None]
    by_row = first + (down - first) * (np.arange(rows)[:, None] + 0.5) / rows
    by_column = (across - first) * (np.arange(columns) + 0.5) / columns
    directions = (by_row.astype(np.float32) + by_column.astype(np.float32)).reshape(3, -1)
    directions /= np.sqrt((directions * directions).sum(axis=0))
    origins = np.broadcast_to(terrain.to_local(sensor.position), directions.T.shape)
    return terrain.cast(origins, directions.T)


def cast_rays(sensor: SensorModel, pixels: Floats) -> terrain.Hits:
    """Casts the rays of a sensor's ... × 2 image points into the scene."""
    origins, directions = sensor.image_to_ray(pixels.reshape(-1, 2))
    return terrain.cast(terrain.to_local(origins), directions @ terrain.TO_ECEF)
