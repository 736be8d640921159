"""Places range frames and single points on the ground, given a pose.

The pose describes the video camera. A range pixel goes through the homography to a video pixel,
and through the camera's interior to a ray. Its range says how far along that ray the ground is.

A single point is placed here. A frame only gets the camera and the homography with which its pixels
can be placed later. A few of them are placed now, to check that the result is plausible.
"""

import math
from dataclasses import replace

import numpy as np

from rangefeed.codecs.st1002 import RangeKind, SinglePoint
from rangefeed.geometry import accuracy, cloud, projective
from rangefeed.geometry.projective import Shape
from rangefeed.geometry.range_camera import RangeCamera
from rangefeed.geometry.sensor import Floats, Image
from rangefeed.pipeline import quality
from rangefeed.pipeline.align import plausibility
from rangefeed.pipeline.align.plausibility import LONGEST_RANGE_M
from rangefeed.pipeline.events import GroundPoint, GroundView
from rangefeed.pipeline.pose import NoPose, Pose
from rangefeed.pipeline.quality import QualityWarning, WarningCode

_ANY_SHAPE = (2, 2)  # the centre of an image is the same ray whatever its size


def locate_frame(
    ranges: Image,
    kind: RangeKind,
    homography: Floats | None,
    pose: Pose | NoPose,
    parent: Shape | None,
) -> GroundView | NoPose:
    """Returns how a range image looks onto the ground, unless that is unknown or impossible.

    `homography` leads to a video whose size is `parent`. Without a homography, the range image is
    taken to span the camera's whole field of view.
    """
    if isinstance(pose, NoPose):
        return pose
    rows, columns = ranges.shape
    camera = pose.camera(parent if homography is not None else parent or (rows, columns))
    if isinstance(camera, NoPose):
        return camera
    if homography is None:
        homography = projective.stretching(ranges.shape, camera.interior.shape)
    median = plausibility.median_point(camera, ranges, homography, is_depth=kind == "depth")
    ground = plausibility.check_height(camera, *median) if median else (None, ())
    if isinstance(ground, NoPose):
        return replace(ground, warnings=quality.merge(pose.warnings, ground.warnings))
    of_range = plausibility.check_frame_range(pose, camera, ranges, homography)
    warnings = quality.merge(pose.warnings, ground[1], of_range)
    return GroundView(pose, camera, homography, ground[0], warnings)


def range_camera(
    view: GroundView, shape: Shape, homography: Floats | None, video: Shape | None
) -> RangeCamera:
    """Returns the sensor model with which a user locates the pixels of a range image of `shape`.

    `video` is the size of a picture that shares the range sensor's aperture, if there is one.
    """
    if homography is None and video:
        homography = projective.stretching(shape, video)
    errors = (view.pose.covariance, view.pose.unknown_errors, _is_error_bounded(view.pose))
    return RangeCamera(view.camera, view.to_camera, homography, *errors)


def locate_point(
    point: SinglePoint, kind: RangeKind, pose: Pose | NoPose, shape: Shape | None
) -> GroundPoint | NoPose:
    """Returns a single point's place and its accuracy. Its pixel is in a video of `shape`."""
    if isinstance(pose, NoPose):
        return pose
    if point.range is None or not 0 < point.range < LONGEST_RANGE_M:
        return NoPose("the measurement has no usable range")
    is_central = point.row is None and point.column is None
    camera = pose.camera(shape or (_ANY_SHAPE if is_central else None))
    if isinstance(camera, NoPose):
        return camera
    distance, size = point.range, camera.interior.shape
    point, is_depth = with_default_pixel(point, size), kind == "depth"
    pixel = row, column = point.row or 0.0, point.column or 0.0
    with np.errstate(all="ignore"):  # a corrupt pixel may overflow, which the next test catches
        ecef = cloud.locate(camera, pixel, distance, is_depth=is_depth)
        if not math.hypot(*ecef.tolist()) < 2 * LONGEST_RANGE_M:
            return NoPose("the measurement's pixel is far outside the image")
        ground = plausibility.check_height(camera, ecef, distance)
        if isinstance(ground, NoPose):
            return replace(ground, warnings=quality.merge(pose.warnings, ground.warnings))
        of_range = plausibility.check_point_range(pose, camera, pixel, distance)
        found = [pose.warnings, ground[1], of_range]
        if not (0 <= row <= size[0] and 0 <= column <= size[1]):
            detail = f"a point's pixel is outside the picture of {size[0]} × {size[1]}"
            found.append((QualityWarning(WarningCode.TRANSFORM_MISFIT, detail),))
        sigma = point.sigma if (point.sigma or 0) < LONGEST_RANGE_M else None
        errors = accuracy.propagate(camera, ecef, sigma, pose.covariance, is_depth=is_depth)
    warnings = quality.merge(*found)
    return GroundPoint(pose, ecef, errors if _is_error_bounded(pose) else None, warnings)


def with_default_pixel(point: SinglePoint, shape: Shape | None) -> SinglePoint:
    """Returns a point with the image's centre for each coordinate that was not sent."""
    if shape is None:
        return point
    row = shape[0] / 2 if point.row is None else point.row
    column = shape[1] / 2 if point.column is None else point.column
    return SinglePoint(point.range, point.sigma, row, column)


def _is_error_bounded(pose: Pose) -> bool:
    """Whether no sigma of the pose is above its maximum, so that CE90 and LE90 can be given."""
    return all(warning.code is not WarningCode.ERROR_UNBOUNDED for warning in pose.warnings)
