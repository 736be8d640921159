"""Turns a range image's ST 1202 transformation into a homography, and checks that it fits.

A child-parent transformation maps points of the range image (the child) onto the video (the
parent). Producers disagree on what a point is: pixels or millimetres on the focal plane, in which
order of axes, and from which origin. A source's options say which. Our homography always takes
(row, column) in pixels, with the first pixel's centre at (0.5, 0.5):

    homography = (parent's pixels to their coordinates)⁻¹ · sent · (child's pixels to theirs)

A wrong convention still gives a valid matrix. But the two sensors share an axis, so the range
image's centre should land near the video's. If it does not, the frame gets the warning
`transform_misfit`, with advice if another setting might fit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rangefeed.codecs.st1202 import Transformation, TransformationType
from rangefeed.geometry import projective
from rangefeed.geometry.projective import Shape, TransformError, scaling
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

# A share of the picture's side. Mounting leaves the two centres a percent or two apart, and the
# mildest common rescaling of a video, 720 to 640, moves one by 6%.
_CENTRE_TOLERANCE = 0.05
_MAX_SHIFT_MM = 2.0  # from one focal plane's centre to the other's
# For each value of `transform_axes`, the matrix from (row, column) to those axes.
_FROM_ROW_COLUMN = {
    "row_column": np.eye(3),
    "column_row": np.eye(3)[[1, 0, 2]],
    "x_right_y_up": np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
}


class TransformInterpreter(NamedTuple):
    """An ST 1202 transformation, with the image sizes and the options that give it a meaning."""

    sent: Transformation
    child: Shape  # the range image's size
    parent: Shape | None  # the video's
    options: Options
    parent_pitch: tuple[float, float] | None = None  # millimetres down and across, from ST 1107

    def homography(self) -> Floats:
        """Returns the 3 × 3 matrix from range pixels to video pixels.

        Raises `TransformError` if the transformation is of the wrong type, lacks a size that it
        needs, or is not one to one over the range image.
        """
        if self.sent.kind not in (TransformationType.UNSTATED, TransformationType.CHILD_PARENT):
            raise TransformError(f"the transform is of type {self.sent.kind}, not child-parent")
        options = self.options
        if options.transform_units == "mm":
            from_child, from_parent = self._focal_planes()
        else:
            from_child = from_parent = scaling((1, 1), [options.transform_first_pixel - 0.5] * 2)
        axes = _FROM_ROW_COLUMN[options.transform_axes]
        with np.errstate(all="ignore"):  # `corners` refuses what overflows
            matrix: Floats = (
                projective.inverse(axes @ from_parent) @ self.sent.matrix @ axes @ from_child
            )
        projective.corners(matrix, self.child)
        return matrix / float(matrix[2, 2])

    def check(self, matrix: Floats, picture: Shape | None) -> QualityWarnings:
        """Warns if the range image's centre lands far from the centre of a picture of this size."""
        if picture is None or _fits(matrix, self.child, picture):
            return ()
        row, column = _mapped_centre(matrix, self.child)
        detail = (
            f"the range image's centre lands at row {row:.0f}, column {column:.0f} "
            f"of a picture of {picture[0]} × {picture[1]}"
        )
        if advice := next(self._advice(picture, row, column), None):
            detail += f"; {advice}"
        return (QualityWarning(WarningCode.TRANSFORM_MISFIT, detail),)

    def _focal_planes(self) -> tuple[Floats, Floats]:
        """Returns the matrices from the child's and the parent's pixels to millimetres."""
        child_mm, parent_mm = self.options.range_pixel_mm, self.options.video_pixel_mm
        pitch = (parent_mm, parent_mm) if parent_mm else self.parent_pitch
        if self.parent is None:
            raise TransformError("a transform in millimetres needs the video's size")
        if not (child_mm and pitch):
            raise TransformError("a transform in millimetres needs video_pixel_mm, or ST 1107's")
        return _to_plane(self.child, (child_mm, child_mm)), _to_plane(self.parent, pitch)

    def _advice(self, picture: Shape, row: float, column: float) -> Iterator[str]:
        """Yields settings that might make the centre fit, the most certain first.

        `row` and `column` are where it lands now. A suggestion that says "would fit" has been
        tried. The last two are guesses from the matrix.
        """
        options = self.options

        def fits(**changes: object) -> bool:
            other = self._replace(parent=picture, options=options.model_copy(update=changes))
            try:
                return _fits(other.homography(), self.child, picture)
            except TransformError:
                return False

        if options.transform_units == "mm":
            if fits(transform_units="pixels", transform_axes="row_column"):
                yield 'transform_units = "pixels" would fit'
            return
        in_mm = 'transform_units = "mm" with transform_axes = "x_right_y_up"'
        if options.range_pixel_mm and fits(transform_units="mm", transform_axes="x_right_y_up"):
            yield f"{in_mm} would fit"
        swapped = "row_column" if options.transform_axes == "column_row" else "column_row"
        if fits(transform_axes=swapped):
            yield f'transform_axes = "{swapped}" would fit'
        # In millimetres, both origins are at the images' centres, so the shift is small. So is
        # the change of area, from one focal plane to another.
        (a, b, c), (d, e, f), _ = self.sent.matrix.tolist()
        if max(abs(c), abs(f)) < _MAX_SHIFT_MM and abs(a * e - b * d) < 4:
            lacking = [] if options.range_pixel_mm else ["range_pixel_mm"]
            lacking += [] if options.video_pixel_mm or self.parent_pitch else ["video_pixel_mm"]
            yield f"it may be in millimetres: try {' and '.join([in_mm, *lacking])}"
        if row > 0 and column > 0:  # it may have landed on the centre of a video of another size
            size = f"[{2 * round(row)}, {2 * round(column)}]"
            yield f"if the video was rescaled, set video_size to its first size, about {size}"


def _mapped_centre(matrix: Floats, child: Shape) -> tuple[float, float]:
    """Returns the video pixel on which the range image's centre lands."""
    return projective.apply_to_one(matrix, child[0] / 2, child[1] / 2)


def _fits(matrix: Floats, child: Shape, picture: Shape) -> bool:
    axes = zip(_mapped_centre(matrix, child), picture, strict=True)
    # One pixel more, since producers differ on where the first one is.
    return all(abs(at - side / 2) <= _CENTRE_TOLERANCE * side + 1 for at, side in axes)


def _to_plane(shape: Shape, pitch: tuple[float, float]) -> Floats:
    """Returns the matrix from pixels to millimetres down and right of the image's centre."""
    return scaling(pitch, [-side / 2 * mm for side, mm in zip(shape, pitch, strict=True)])
