"""Reads a range image's ST 1202 transform in our pixel convention, and checks that it fits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rangefeed.codecs import st1202
from rangefeed.geometry import projective
from rangefeed.geometry.projective import Shape, TransformError, scaling
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

# The sensors share an axis. Mounting leaves their centres a percent or two of the image apart,
# and the mildest common rescaling, 720 to 640, moves one by 6%.
_CENTRE_TOLERANCE = 0.05
_MAX_SHIFT_MM = 2.0  # from one focal plane's centre to the other's
_FROM_ROW_COLUMN = {
    "row_column": np.eye(3),
    "column_row": np.eye(3)[[1, 0, 2]],
    "x_right_y_up": np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
}


class TransformInterpreter(NamedTuple):
    """One way to take a transform."""

    sent: st1202.Transformation
    child: Shape
    parent: Shape | None
    options: Options
    parent_pitch: tuple[float, float] | None = None  # millimetres down and across, from ST 1107

    def matrix(self) -> Floats:
        if self.sent.kind not in (
            st1202.TransformationType.UNSTATED,
            st1202.TransformationType.CHILD_PARENT,
        ):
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
        """`picture` is the size of an image that the matrix is used on."""
        if picture is None or _fits(matrix, self.child, picture):
            return ()
        row, column = _landing(matrix, self.child)
        detail = (
            f"the range image's centre lands at row {row:.0f}, column {column:.0f} "
            f"of a picture of {picture[0]} × {picture[1]}"
        )
        if advice := next(self._advice(picture, row, column), None):
            detail += f"; {advice}"
        return (QualityWarning(WarningCode.TRANSFORM_MISFIT, detail),)

    def _focal_planes(self) -> tuple[Floats, Floats]:
        child_mm, parent_mm = self.options.range_pixel_mm, self.options.video_pixel_mm
        pitch = (parent_mm, parent_mm) if parent_mm else self.parent_pitch
        if self.parent is None:
            raise TransformError("a transform in millimetres needs the video's size")
        if not (child_mm and pitch):
            raise TransformError("a transform in millimetres needs video_pixel_mm, or ST 1107's")
        return _to_plane(self.child, (child_mm, child_mm)), _to_plane(self.parent, pitch)

    def _advice(self, picture: Shape, row: float, column: float) -> Iterator[str]:
        options = self.options

        def fits(**changes: object) -> bool:
            other = self._replace(parent=picture, options=options.model_copy(update=changes))
            try:
                return _fits(other.matrix(), self.child, picture)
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
        # Millimetres keep the origin, which is then the centre, about where it is.
        (a, b, c), (d, e, f), _ = self.sent.matrix.tolist()
        if max(abs(c), abs(f)) < _MAX_SHIFT_MM and abs(a * e - b * d) < 4:
            lacking = [] if options.range_pixel_mm else ["range_pixel_mm"]
            lacking += [] if options.video_pixel_mm or self.parent_pitch else ["video_pixel_mm"]
            yield f"it may be in millimetres: try {' and '.join([in_mm, *lacking])}"
        if row > 0 and column > 0:
            size = f"[{2 * round(row)}, {2 * round(column)}]"
            yield f"if the video was rescaled, set video_size to its first size, about {size}"


def _landing(matrix: Floats, child: Shape) -> tuple[float, float]:
    return projective.apply_to_one(matrix, child[0] / 2, child[1] / 2)


def _fits(matrix: Floats, child: Shape, picture: Shape) -> bool:
    landing = zip(_landing(matrix, child), picture, strict=True)
    # One more pixel, for the conventions on where the first one is.
    return all(abs(at - side / 2) <= _CENTRE_TOLERANCE * side + 1 for at, side in landing)


def _to_plane(shape: Shape, pitch: tuple[float, float]) -> Floats:
    return scaling(pitch, [-side / 2 * mm for side, mm in zip(shape, pitch, strict=True)])
