"""A range frame cut down to what a browser shows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rangefeed.geometry.projective import Shape
from rangefeed.geometry.sensor import Image
from rangefeed.pipeline.align.video_match import VideoMatch
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.frames.range_frame import RangeFrame

MAX_SIDE = 640


@dataclass(frozen=True, slots=True, eq=False)
class Sample:
    """Holds no reference to the whole frame, which may be a hundred times larger."""

    image: RangeFrame  # its transform is still that of the whole frame
    step: int
    whole_shape: Shape
    parent_shape: Shape | None
    video: VideoMatch | None


def sample(frame: Frame) -> Sample:
    """The middle pixel of each block: a blend of roof and street is a range that nothing has."""
    image = frame.image
    rows, columns = image.range.shape
    step = math.ceil(max(rows, columns) / MAX_SIDE)
    if step > 1:
        middles = np.ix_(
            *(np.minimum(np.arange(0, n, step) + step // 2, n - 1) for n in (rows, columns))
        )
        sigma: Image | None = None if image.sigma is None else image.sigma[middles]
        image = replace(image, range=image.range[middles], sigma=sigma)
    return Sample(image, step, (rows, columns), frame.parent_shape, frame.video)
