"""A camera's interior from ST 1107."""

from dataclasses import replace

import numpy as np

from rangefeed.codecs.st1202 import Transformation, TransformationType
from rangefeed.geometry.distortion import Distortion
from rangefeed.pipeline.pose.camera_pose import Calibration, NoPose
from rangefeed.pipeline.pose.report_on_change import FOCAL_LENGTH, TRANSFORMATIONS, HeldValues

_SQUARE = 1e-6  # of a pixel, for each pixel across: what float32 coefficients leave of a zero


def read_calibration(state: HeldValues) -> Calibration | NoPose:
    sent = {
        kind: found
        for kind, name in TRANSFORMATIONS.items()
        if isinstance(found := state.values.get(name), Transformation) and any(found.coefficients)
    }
    focal, width = state.number(*FOCAL_LENGTH), state.number("pixel_width")
    if focal is None:
        return NoPose("ST 1107 lacks focal length (tag 21 or 47)")
    if width is None and TransformationType.PIXEL_TO_IMAGE not in sent:
        return NoPose("ST 1107 lacks pixel width (tag 36)")
    if focal <= 0:
        return NoPose("the ST 1107 focal length is zero")
    rows, columns, width = state.number("rows"), state.number("columns"), width or 1.0
    up, right = state.or_zeros("principal", "yx")
    affine = (state.number("affine_scale") or 0.0, state.number("affine_skew") or 0.0)
    radial, decentering = state.or_zeros("radial", "0123"), state.or_zeros("decentering", "123")
    distortion = Distortion(radial, decentering, affine)
    lens = Calibration(
        (int(rows), int(columns)) if rows and columns else None,
        focal,
        (state.number("pixel_height") or width, width),
        (-up, right),
        None if distortion == Distortion() else distortion,
    )
    return _transformed(lens, sent) if sent else lens


def _transformed(
    lens: Calibration, sent: dict[TransformationType, Transformation]
) -> Calibration | NoPose:
    """Tag 33 leads from (row, column) to x right and y up: a chip, a parent, the plane, optics."""
    if TransformationType.UNSTATED in sent:
        return NoPose("an ST 1107 transform (tag 33) does not say what it transforms")
    steps = {kind: each.matrix for kind, each in sent.items()}
    if TransformationType.PIXEL_TO_IMAGE not in steps:
        if lens.shape is None:
            return NoPose("ST 1107 tag 33 needs the whole image's size (tags 34 and 35)")
        (height, width), (rows, columns) = lens.pixel, lens.shape
        steps[TransformationType.PIXEL_TO_IMAGE] = np.array(
            [[0, width, -width * columns / 2], [-height, 0, height * rows / 2], [0, 0, 1]]
        )
    matrix = np.eye(3)
    with np.errstate(all="ignore"):
        for kind in sorted(steps):
            matrix = steps[kind] @ matrix
    (skew_x, width, left), (height, skew_y, top), (tilt_x, tilt_y, _) = matrix.tolist()
    least = min(abs(width), abs(height))
    is_square = max(abs(skew_x), abs(skew_y)) <= _SQUARE * least and tilt_x == tilt_y == 0
    if not (is_square and least > 1e-9 and np.abs(matrix).max() < 1e9):
        return NoPose("ST 1107 tag 33 turns or shears the image, which is not supported")
    is_part = (
        TransformationType.CHIPPING in sent or TransformationType.CHILD_PARENT in sent
    )  # so the video tells its size
    shape = None if is_part else lens.shape
    return replace(lens, shape=shape, pixel=(-height, width), corner=(-top, left))
