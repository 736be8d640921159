"""Resamples a range image onto the pixel grid of the collaborative image, usually the video.

If the two sensors share an aperture, one homography maps the whole image (`align`). If they do not,
where a pixel lands depends on its range, and near ground may hide far ground, so the pixels are
painted through a depth buffer (`align_by_projection`).

Either way a cell takes the value of one range pixel. Blending would invent ranges across a roof's
edge or a hole. The grid covers only what the range image does. One cell is `scale` pixels of the
collaborative image each way: by default about one range pixel, and more if `max_pixels` needs it.
"""

import math
from typing import NamedTuple

import numpy as np

from rangefeed.geometry import depth_buffer, projective
from rangefeed.geometry.projective import Grid, Shape, TransformError
from rangefeed.geometry.sensor import Floats, Image, SensorModel
from rangefeed.pipeline.frames.range_frame import RangeFrame

_FAR_PIXELS = 1e9  # a projection further out than this is not in any image


class Aligned(NamedTuple):
    """Ranges and their sigmas on a grid over the collaborative image; NaN where there are none."""

    range: Image
    sigma: Image | None
    grid: Grid


def align(
    frame: RangeFrame, matrix: Floats, parent: Shape | None, scale: int | None, max_pixels: int
) -> Aligned:
    """Resamples a frame through the homography `matrix`, onto an image whose size is `parent`."""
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
    """Paints a frame onto the image of a `sensor` that has its own aperture.

    `ground` holds each range pixel's ECEF place, and `pixels` where the sensor sees that place.
    """
    seen = np.asarray((np.abs(pixels) < _FAR_PIXELS).all(axis=-1))
    if parent:
        seen &= ((pixels >= 0) & (pixels <= parent)).all(axis=-1)
    if not seen.any():
        raise TransformError("the collaborative sensor sees no part of the range image")
    pixels = np.where(seen[..., None], pixels, np.nan)
    sizes, points = depth_buffer.patch_sizes(pixels), pixels[seen]
    typical = np.median(sizes[seen], axis=0)
    if scale:  # a grid much finer than the range image would leave gaps between its pixels
        scale = max(scale, math.ceil(2 * typical.max() / depth_buffer.MAX_PATCH_CELLS))
    outline = np.array([points.min(axis=0) - typical / 2, points.max(axis=0) + typical / 2 + 1e-3])
    grid = Grid.covering(outline, parent, len(points), scale, max_pixels)

    # The depth buffer compares only points in one cell. Those share a ray, and any direction near
    # it puts them in the same order, so one direction serves the whole image.
    _, (direction,) = sensor.image_to_ray(points[len(points) // 2][None])
    if not np.isfinite(direction).all():
        direction = -ground[seen][0]  # towards the Earth's centre
    chosen = depth_buffer.nearest(pixels, sizes, ground @ direction, grid)

    def paint(image: Image) -> Image:
        return np.where(chosen < 0, np.float32(np.nan), image.ravel()[chosen])

    return Aligned(paint(frame.range), None if frame.sigma is None else paint(frame.sigma), grid)
