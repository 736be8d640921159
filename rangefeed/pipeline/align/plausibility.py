"""Checks that measured ranges, once placed, agree with the Earth and with the producer.

A wrong unit or a wrong sign passes every checksum. Two tests can still show it: whether the place
is at a height where ground can be, and whether the range is near the producer's own slant range.
Both run on every frame, so they look at a few pixels only.
"""

import math

import numpy as np

from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry import cloud, geodesy, projective
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.geodesy import SEMI_MAJOR, SEMI_MINOR
from rangefeed.geometry.sensor import Floats, Image, Pixel
from rangefeed.pipeline.pose import NoPose, Pose
from rangefeed.pipeline.pose.crosscheck import ranges_agree
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

LONGEST_RANGE_M = 1e9  # anything longer is no measurement

# Above the ellipsoid, land lies between the Dead Sea's −420 m and Everest's 8,820 m.
_LAND_M = (-500.0, 9_000.0)
# No lidar sees this deep into water, and nothing that returns a range flies this high.
_POSSIBLE_M = (-2_000.0, 40_000.0)
# Ground rarely lies this far and this steeply above the sensor. With a sign error in the
# elevation angle, it seems to.
_STEEPEST_RISE, _LEAST_RISE_M = math.sin(math.radians(30)), 100.0
_SAMPLE_SIDE = 6  # a frame is sampled on a grid of this many cells each way
_NEAR_PIXEL = 0.02  # of the image's side: near enough to the slant range's pixel to compare


def median_point(
    camera: FrameCamera, ranges: Image, to_camera: Floats, is_depth: bool
) -> tuple[Floats, float] | None:
    """Returns the ECEF place and the range of the sampled pixel whose height is the median.

    `to_camera` is the homography from range pixels to the camera's. Returns None if no pixel has
    a value.
    """
    (down, across), (row, column) = camera.interior.focal, camera.interior.principal
    # From a camera pixel to a direction in camera axes. Distortion is left out, as it hardly
    # changes which pixel is the median.
    to_axes = np.array([[0, 0, 1], [0, 1 / across, -column / across], [1 / down, 0, -row / down]])
    pose = np.ascontiguousarray(camera.rotation), np.ascontiguousarray(camera.position)
    with np.errstate(all="ignore"):
        at = _median_pixel(np.ascontiguousarray(ranges), to_axes @ to_camera, *pose, is_depth)
        if at < 0:
            return None
        i, j = divmod(at, ranges.shape[1])
        pixel, distance = projective.apply_to_one(to_camera, i + 0.5, j + 0.5), ranges.item(at)
        return cloud.locate(camera, pixel, distance, is_depth=is_depth), distance


@kernel("float32[2] float64[2] float64[2] float64[1] boolean")
def _median_pixel(
    ranges: Image, to_ray: Floats, rotation: Floats, position: Floats, is_depth: bool
) -> int:
    """Returns the flat index of the sampled pixel of median height, or -1 if none has a value.

    Each cell of a coarse grid gives its central pixel. If too few of those have a value, as in a
    frame of mostly holes, a second pass takes from each cell the first pixel that has one.
    """
    rows, columns = ranges.shape
    height, width = -(-rows // _SAMPLE_SIDE), -(-columns // _SAMPLE_SIDE)
    levels, places = np.empty(_SAMPLE_SIDE**2), np.empty(_SAMPLE_SIDE**2, np.int64)
    for tries in (1, height * width):
        count = 0
        for cell in range(_SAMPLE_SIDE**2):
            for step in range(tries):
                i = cell // _SAMPLE_SIDE * height + (height // 2 + step // width) % height
                j = cell % _SAMPLE_SIDE * width + (width // 2 + step) % width
                if i < rows and j < columns and 0 < ranges[i, j] < LONGEST_RANGE_M:
                    level = _squared_radius(
                        to_ray, i, j, ranges[i, j], rotation, position, is_depth
                    )
                    at, count = count, count + 1  # an insertion sort, by height
                    while at and levels[at - 1] > level:
                        levels[at], places[at], at = levels[at - 1], places[at - 1], at - 1
                    levels[at], places[at] = level, i * columns + j
                    break
        if count >= _SAMPLE_SIDE:
            break
    return int(places[count // 2]) if count else -1


@kernel_part
def _squared_radius(
    to_ray: Floats,
    i: int,
    j: int,
    distance: float,
    rotation: Floats,
    position: Floats,
    is_depth: bool,
) -> float:
    """Returns the squared distance of a pixel's place from the Earth's centre, in Earth radii.

    It is 1 on the ellipsoid and grows with height, so it sorts places without a geodetic height.
    """
    row, column = i + 0.5, j + 0.5
    weight = to_ray[0, 0] * row + to_ray[0, 1] * column + to_ray[0, 2]
    right = (to_ray[1, 0] * row + to_ray[1, 1] * column + to_ray[1, 2]) / weight
    down = (to_ray[2, 0] * row + to_ray[2, 1] * column + to_ray[2, 2]) / weight
    scale = distance / (1 if is_depth else math.sqrt(1 + right**2 + down**2))
    level = 0.0
    for axis, radius in enumerate((SEMI_MAJOR, SEMI_MAJOR, SEMI_MINOR)):
        offset = rotation[axis, 0] + rotation[axis, 1] * right + rotation[axis, 2] * down
        level += ((position[axis] + scale * offset) / radius) ** 2
    return level


def check_height(
    camera: FrameCamera, place: Floats, distance: float
) -> tuple[float | None, QualityWarnings] | NoPose:
    """Returns the height of an ECEF place above the ellipsoid, and a warning if it is unlikely.

    An impossible height gives a `NoPose`, which withholds the place. `distance` is its range.
    """
    height: float = geodesy.to_geodetic(place).item(2)
    if not math.isfinite(height):
        return None, ()
    rise = height - geodesy.to_geodetic(camera.position).item(2)
    side = "above" if height > 0 else "below"
    detail = f"the place would be {abs(height):.0f} m {side} the ellipsoid"
    if not _POSSIBLE_M[0] <= height <= _POSSIBLE_M[1]:
        return NoPose(detail, (QualityWarning(WarningCode.IMPLAUSIBLE_HEIGHT, detail),))
    if rise > max(_LEAST_RISE_M, _STEEPEST_RISE * distance):
        detail = f"the place would be {rise:.0f} m above the sensor"
    elif _LAND_M[0] <= height <= _LAND_M[1]:
        return height, ()
    return height, (QualityWarning(WarningCode.IMPLAUSIBLE_HEIGHT, detail),)


def check_frame_range(
    pose: Pose, camera: FrameCamera, ranges: Image, to_camera: Floats
) -> QualityWarnings:
    """Warns if the frame's range at the slant range's pixel disagrees with the slant range."""
    if (stated := pose.stated_range) is None:
        return ()
    row, column = projective.apply_to_one(projective.inverse(to_camera), *stated.pixel(camera))
    if not (0 <= row < ranges.shape[0] and 0 <= column < ranges.shape[1]):
        return ()
    if ranges_agree(stated.range, ranges.item(int(row), int(column))):
        return ()
    # The producer's beam may have hit the other side of an edge, so any pixel nearby may agree.
    reaches = [
        (int(at), math.ceil(side * _NEAR_PIXEL))
        for at, side in zip((row, column), ranges.shape, strict=True)
    ]
    near = ranges[*(slice(max(0, at - reach), at + reach + 1) for at, reach in reaches)]
    misses = np.abs(near - np.float64(stated.range))
    if np.isnan(misses).all():
        return ()
    return _compare(stated.range, float(near.flat[np.nanargmin(misses)]))


def check_point_range(
    pose: Pose, camera: FrameCamera, pixel: Pixel, distance: float
) -> QualityWarnings:
    """Warns if a single point at the slant range's pixel disagrees with the slant range."""
    if (stated := pose.stated_range) is None:
        return ()
    axes = zip(pixel, stated.pixel(camera), camera.interior.shape, strict=True)
    is_near = all(abs(ours - theirs) <= _NEAR_PIXEL * side for ours, theirs, side in axes)
    return _compare(stated.range, distance) if is_near else ()


def _compare(stated: float, measured: float) -> QualityWarnings:
    if ranges_agree(stated, measured):
        return ()
    detail = f"the producer puts the scene {stated:.0f} m away, and {measured:.0f} m is measured"
    return (QualityWarning(WarningCode.SLANT_RANGE_MISMATCH, detail),)
