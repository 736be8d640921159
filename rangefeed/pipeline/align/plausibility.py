"""Whether measured ranges, once placed, agree with the Earth and with the producer."""

import math

import numpy as np

from rangefeed.geometry import cloud, geodesy, projective
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.sensor import Floats, Image
from rangefeed.pipeline.doubts import Code, Doubt, Doubts
from rangefeed.pipeline.pose import NoPose, Pose
from rangefeed.pipeline.pose.crosscheck import ranges_agree

LONGEST_RANGE_M = 1e9

# Above the ellipsoid, land lies between the Dead Sea's −420 m and Everest's 8,820 m.
_LAND_M = (-500.0, 9_000.0)
# No lidar sees this deep into water, and nothing that returns a range flies this high.
_POSSIBLE_M = (-2_000.0, 40_000.0)
# Slopes rarely rise more steeply; a sign error in the elevation does.
_STEEPEST_RISE, _LEAST_RISE_M = math.sin(math.radians(30)), 100.0
_SAMPLE_SIDE = 6
_CENTRAL = 0.02  # of the image's side: near enough to the producer's own range to compare


def sample(ranges: Image, to_camera: Floats) -> tuple[Floats, Floats]:
    """A few pixels that have a value, as the camera's pixels, and their ranges."""
    steps = [-(-side // _SAMPLE_SIDE) for side in ranges.shape]
    firsts = [step // 2 for step in steps]
    some = ranges[firsts[0] :: steps[0], firsts[1] :: steps[1]]
    found = np.argwhere((some > 0) & (some < LONGEST_RANGE_M)) * steps + firsts
    if not len(found):
        found = np.argwhere((ranges > 0) & (ranges < LONGEST_RANGE_M))
        found = found[:: len(found) // _SAMPLE_SIDE**2 + 1]
    return projective.apply(to_camera, found + 0.5), ranges[*found.T].astype(np.float64)


def ground_height(
    camera: FrameCamera, pixels: Floats, ranges: Floats, is_depth: bool
) -> tuple[float | None, Doubts] | NoPose:
    """The middle height of what was seen, above the ellipsoid; or why it cannot be so."""
    with np.errstate(all="ignore"):
        points = cloud.locate(camera, pixels, ranges, is_depth=is_depth)
    heights = geodesy.to_geodetic(np.vstack([camera.position, points]))[:, 2]
    order = np.argsort(heights[1:])[: np.count_nonzero(np.isfinite(heights[1:]))]
    if not len(order):
        return None, ()
    middle = order[len(order) // 2]
    height = float(heights[1 + middle])
    rise = height - heights[0]
    side = "above" if height > 0 else "below"
    detail = f"the place would be {abs(height):.0f} m {side} the ellipsoid"
    if not _POSSIBLE_M[0] <= height <= _POSSIBLE_M[1]:
        return NoPose(detail, (Doubt(Code.IMPLAUSIBLE_HEIGHT, detail),))
    if rise > max(_LEAST_RISE_M, _STEEPEST_RISE * ranges[middle]):
        detail = f"the place would be {rise:.0f} m above the sensor"
    elif _LAND_M[0] <= height <= _LAND_M[1]:
        return height, ()
    return height, (Doubt(Code.IMPLAUSIBLE_HEIGHT, detail),)


def check_frame_range(pose: Pose, camera: FrameCamera, ranges: Image, to_camera: Floats) -> Doubts:
    if pose.sighting is None:
        return ()
    with np.errstate(all="ignore"):
        pixel = projective.apply(
            np.asarray(np.linalg.inv(to_camera), float), pose.sighting.pixel(camera)
        )
    if not ((pixel >= 0) & (pixel < ranges.shape)).all():
        return ()
    # The producer's beam may have hit the other side of an edge.
    reaches = [math.ceil(side * _CENTRAL) for side in ranges.shape]
    rows, columns = (
        slice(max(0, int(at) - reach), int(at) + reach + 1)
        for at, reach in zip(pixel, reaches, strict=True)
    )
    misses = np.abs(ranges[rows, columns] - np.float64(pose.sighting.range))
    if np.isnan(misses).all():
        return ()
    return _compare(pose.sighting.range, float(ranges[rows, columns].flat[np.nanargmin(misses)]))


def check_point_range(pose: Pose, camera: FrameCamera, pixel: Floats, distance: float) -> Doubts:
    if pose.sighting is None:
        return ()
    apart = np.abs(pixel - pose.sighting.pixel(camera)) / camera.interior.shape
    return _compare(pose.sighting.range, distance) if (apart <= _CENTRAL).all() else ()


def _compare(stated: float, measured: float) -> Doubts:
    if ranges_agree(stated, measured):
        return ()
    detail = f"the producer puts the scene {stated:.0f} m away, and {measured:.0f} m is measured"
    return (Doubt(Code.SLANT_RANGE_MISMATCH, detail),)
