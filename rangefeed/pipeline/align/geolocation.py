"""Places range frames and single points on the ground."""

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

BAD_TRANSFORM = NoPose("the frame's ST 1202 transform is unusable")
_ANY_SHAPE = (2, 2)  # the centre of an image is the same ray whatever its size


def locate_frame(
    ranges: Image,
    kind: RangeKind,
    transform: Floats | None,
    pose: Pose | NoPose,
    parent: Shape | None,
) -> GroundView | NoPose:
    """Without a transform, the range image is taken to span the camera's whole field of view."""
    if isinstance(pose, NoPose):
        return pose
    rows, columns = ranges.shape
    camera = pose.camera(parent if transform is not None else parent or (rows, columns))
    if isinstance(camera, NoPose):
        return camera
    if transform is None:
        transform = projective.stretching(ranges.shape, camera.interior.shape)
    seen = plausibility.median_point(camera, ranges, transform, is_depth=kind == "depth")
    ground = plausibility.ground_height(camera, *seen) if seen else (None, ())
    if isinstance(ground, NoPose):
        return replace(ground, warnings=quality.merge(pose.warnings, ground.warnings))
    of_range = plausibility.check_frame_range(pose, camera, ranges, transform)
    return GroundView(
        pose, camera, transform, ground[0], quality.merge(pose.warnings, ground[1], of_range)
    )


def range_camera(
    view: GroundView, shape: Shape, transform: Floats | None, video: Shape | None
) -> RangeCamera:
    """`video` is the size of a picture that shares the range sensor's aperture."""
    if transform is None and video:
        transform = projective.stretching(shape, video)
    pose = view.pose
    errors = (pose.covariance, pose.unknown_errors, _is_error_bounded(pose))
    return RangeCamera(view.camera, view.to_camera, transform, *errors)


def _is_error_bounded(pose: Pose) -> bool:
    return all(warning.code is not WarningCode.ERROR_UNBOUNDED for warning in pose.warnings)


def with_default_pixel(point: SinglePoint, shape: Shape | None) -> SinglePoint:
    """With the image's centre for each coordinate that was not sent."""
    if shape is None:
        return point
    row = shape[0] / 2 if point.row is None else point.row
    return SinglePoint(
        point.range, point.sigma, row, shape[1] / 2 if point.column is None else point.column
    )


def locate_point(
    point: SinglePoint, kind: RangeKind, pose: Pose | NoPose, shape: Shape | None
) -> GroundPoint | NoPose:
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
    with np.errstate(all="ignore"):
        ecef = cloud.locate(camera, pixel, distance, is_depth=is_depth)
        if not math.hypot(*ecef.tolist()) < 2 * LONGEST_RANGE_M:
            return NoPose("the measurement's pixel is far outside the image")
        ground = plausibility.ground_height(camera, ecef, distance)
        if isinstance(ground, NoPose):
            return replace(ground, warnings=quality.merge(pose.warnings, ground.warnings))
        found = [
            pose.warnings,
            ground[1],
            plausibility.check_point_range(pose, camera, pixel, distance),
        ]
        if not (0 <= row <= size[0] and 0 <= column <= size[1]):
            detail = f"a point's pixel is outside the picture of {size[0]} × {size[1]}"
            found.append((QualityWarning(WarningCode.TRANSFORM_MISFIT, detail),))
        sigma = point.sigma if (point.sigma or 0) < LONGEST_RANGE_M else None
        errors = accuracy.propagate(camera, ecef, sigma, pose.covariance, is_depth=is_depth)
    return GroundPoint(
        pose, ecef, errors if _is_error_bounded(pose) else None, quality.merge(*found)
    )
