"""A range frame cut down to what a browser shows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rangefeed.geometry.projective import Shape, scaling
from rangefeed.geometry.sensor import Image
from rangefeed.pipeline.align.video_matching import VideoMatch
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.pipeline.pose import NoPose
from rangefeed.service.web.held_frames import CachedFrame

MAX_SIDE = 640


@dataclass(frozen=True, slots=True, eq=False)
class DisplayFrame:
    """Holds no reference to the whole frame, which may be a hundred times larger."""

    id: int
    image: RangeFrame  # its camera is the sample's, but its transform is still the whole frame's
    step: int
    whole_shape: Shape
    parent_shape: Shape | None
    video: VideoMatch | None
    program: int | None
    arrived: float
    no_place: str | None  # why it has no camera


def downsample(cached: CachedFrame) -> DisplayFrame:
    """The middle pixel of each block: a blend of roof and street is a range that nothing has."""
    frame, image = cached.frame, cached.frame.image
    rows, columns = image.range.shape
    step = math.ceil(max(rows, columns) / MAX_SIDE)
    if step > 1:
        middles = np.ix_(
            *(np.minimum(np.arange(0, n, step) + step // 2, n - 1) for n in (rows, columns))
        )
        sigma: Image | None = None if image.sigma is None else image.sigma[middles]
        to_whole = scaling((step, step), [step // 2 + 0.5 - step / 2] * 2)
        camera = image.camera and replace(
            image.camera, to_camera=image.camera.to_camera @ to_whole, to_video=None
        )
        image = replace(image, range=image.range[middles], sigma=sigma, camera=camera)
    no_place = frame.view.reason if isinstance(frame.view, NoPose) else None
    about = (
        frame.parent_shape,
        frame.video,
        frame.content.program,
        frame.content.arrived,
        no_place,
    )
    return DisplayFrame(cached.id, image, step, (rows, columns), *about)
