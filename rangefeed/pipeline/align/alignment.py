"""Puts a range image on the collaborative image's grid."""

import math
from typing import NamedTuple

import numpy as np

from rangefeed.geometry import depth_buffer, projective
from rangefeed.geometry.projective import Grid, Shape, TransformError
from rangefeed.geometry.sensor import Floats, Image, SensorModel
from rangefeed.pipeline.frames.range_frame import RangeFrame

_FAR_PIXELS = 1e9


class Aligned(NamedTuple):
    range: Image
    sigma: Image | None
    grid: Grid


def align(
    frame: RangeFrame, matrix: Floats, parent: Shape | None, scale: int | None, max_pixels: int
) -> Aligned:
    rows, columns = frame.range.shape
    outline = projective.corners(matrix, (rows, columns))
    grid = Grid.covering(outline, parent, frame.range.size, scale, max_pixels)
    images = [image for image in (frame.range, frame.sigma) if image is not None]
    ranges, *sigmas = projective.resample(images, matrix, grid)
    return Aligned(ranges, sigmas[0] if sigmas else None, grid)


def align_by_projection(
    frame: RangeFrame,
    ground: Floats,
    pixels: Floats,
    sensor: SensorModel,
    parent: Shape | None,
    scale: int | None,
    max_pixels: int,
) -> Aligned:
    """For a sensor with its own aperture. `pixels` is where it sees each of `ground`."""
    seen = np.asarray((np.abs(pixels) < _FAR_PIXELS).all(axis=-1))
    if parent:
        seen &= ((pixels >= 0) & (pixels <= parent)).all(axis=-1)
    if not seen.any():
        raise TransformError("the collaborative sensor sees no part of the range image")
    pixels = np.where(seen[..., None], pixels, np.nan)
    sizes, points = depth_buffer.patch_sizes(pixels), pixels[seen]
    typical = np.median(sizes[seen], axis=0)
    if scale:  # much finer than the range image would leave cracks between its pixels
        scale = max(scale, math.ceil(2 * typical.max() / depth_buffer.MAX_PATCH_CELLS))
    outline = np.array([points.min(axis=0) - typical / 2, points.max(axis=0) + typical / 2 + 1e-3])
    grid = Grid.covering(outline, parent, len(points), scale, max_pixels)

    # Points in one cell share a ray, and any direction near it puts them in the same order.
    _, (direction,) = sensor.image_to_ray(points[len(points) // 2][None])
    if not np.isfinite(direction).all():
        direction = -ground[seen][0]
    chosen = depth_buffer.nearest(pixels, sizes, ground @ direction, grid)

    def paint(image: Image) -> Image:
        return np.where(chosen < 0, np.float32(np.nan), image.ravel()[chosen])

    return Aligned(paint(frame.range), None if frame.sigma is None else paint(frame.sigma), grid)
