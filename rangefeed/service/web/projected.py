"""Which range pixel a sensor with its own aperture sees at each part of its picture."""

from dataclasses import replace

import numpy as np

from rangefeed.geometry import projective
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.align.alignment import Aligned, align_by_projection
from rangefeed.pipeline.align.collaborative import CollaborativeSensor
from rangefeed.pipeline.frames.range_frame import RangeFrame

_MAX_PROJECTED_PIXELS = 2**21  # projecting takes about 100 bytes a pixel


def project_indices(image: RangeFrame, sensor: CollaborativeSensor) -> Aligned:
    """The `aligned` product, of each range pixel's flat index in place of its range. It blocks."""
    if image.range.size > _MAX_PROJECTED_PIXELS:
        raise projective.TransformError(f"the range image has over {_MAX_PROJECTED_PIXELS} pixels")
    ground = image.ecef()
    assert ground is not None
    indices = np.arange(image.range.size, dtype=np.float32).reshape(image.range.shape)
    numbered = replace(image, range=indices, sigma=None)
    pixels = sensor.model.ground_to_image(ground)
    return align_by_projection(
        numbered, ground, pixels, sensor.model, sensor.shape, None, _MAX_PROJECTED_PIXELS
    )


def _range_pixel_on_ray(
    image: RangeFrame, sensor: CollaborativeSensor, row: float, column: float
) -> Floats | None:
    """The centre of the nearest range pixel on that ray; None if the range sensor saw none."""
    found = project_indices(image, sensor)
    cell = (np.array([row - sensor.first_row, column]) - found.grid.offset) / found.grid.scale
    if not ((cell >= 0) & (cell < found.grid.shape)).all():
        return None
    index = float(found.range[int(cell[0]), int(cell[1])])
    return None if np.isnan(index) else np.array(divmod(index, image.range.shape[1])) + 0.5
