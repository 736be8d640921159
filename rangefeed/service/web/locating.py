"""From a pixel of a held frame to an answer, for programs and for the page alike."""

import asyncio
import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import cache
from typing import Any

from mgrs import MGRS

from rangefeed.geometry.projective import TransformError
from rangefeed.geometry.range_camera import LocatedPixel
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.events import Frame, GroundView
from rangefeed.pipeline.frames.range_frame import locate_pixel, location_of, range_pixel
from rangefeed.pipeline.pose import NoPose
from rangefeed.products import geo_fields
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.web import late_pose, projected
from rangefeed.service.web.answers import ErrorCode, FrameUsed, LocateResponse, PixelQuery
from rangefeed.service.web.held_frames import CachedFrame

WORKER = ThreadPoolExecutor(1, "web")  # one core at most, for all viewers and callers
_grid = cache(MGRS)


class LocateError(Exception):
    def __init__(self, error: ErrorCode, message: str, **fields: Any) -> None:
        """`fields` are others of a `Refusal`."""
        self.error, self.fields = error, {"error": error, "message": message, **fields}


async def locate_in_frame(
    cached: CachedFrame, query: PixelQuery
) -> tuple[LocateResponse, LocatedPixel]:
    frame, source = late_pose.refine(cached), cached.source
    image = frame.image
    about: dict[str, Any] = {"security": image.security, "frame": _frame_used(frame, query.time_us)}
    try:
        if isinstance(frame.view, NoPose):
            raise LocateError("no_pose", f"The frame has no place: {frame.view.reason}.")
        if query.image == "video" and source.settings.collaborative and image.transform is None:
            pixel, moved_to = await _projected_pixel(cached, query), None
        else:
            pixel, moved_to = _own_pixel(frame, query), query.time_us
        if (sight := locate_pixel(image, pixel)) is None:
            where = f"row {int(pixel[0])}, column {int(pixel[1])}"
            raise LocateError("hole", f"The range image has no value at {where}.")
    except LocateError as refusal:
        refusal.fields |= about | {"warnings": image.warnings}
        raise
    found = location_of(sight, image.warnings)
    place = LocateResponse(
        source=source.name,
        mgrs=_grid().toMGRS(found.latitude, found.longitude),
        drift=_drift(source, frame, pixel, sight, moved_to),
        range_pixel=(int(pixel[0]), int(pixel[1])),
        **asdict(found),
        **about,
    )
    return place, sight


def _own_pixel(frame: Frame, query: PixelQuery) -> Floats:
    image = frame.image
    if query.image == "video" and image.camera and image.camera.to_video is None:
        raise LocateError("no_video", "The frame has no ST 1202 transform, and no video has come.")
    if (pixel := range_pixel(image, query.row, query.column, query.image)) is None:
        rows, columns = image.range.shape
        raise LocateError("outside", f"That is outside the range image of {rows} × {columns}.")
    return pixel


async def _projected_pixel(cached: CachedFrame, query: PixelQuery) -> Floats:
    frame = cached.frame
    time_us = (frame.video or frame.image).time_us if query.time_us is None else query.time_us
    sensor = late_pose.collaborative_sensor(cached, time_us)
    if isinstance(sensor, NoPose):
        raise LocateError("no_video", f"The collaborative sensor has no place: {sensor.reason}.")
    try:
        pixel = await asyncio.get_running_loop().run_in_executor(
            WORKER, projected._range_pixel_on_ray, frame.image, sensor, query.row, query.column
        )
    except TransformError as error:
        raise LocateError(
            "no_video", f"The range cannot be laid on the picture: {error}."
        ) from None
    if pixel is None:
        raise LocateError("outside", "The range sensor saw nothing at that pixel of the picture.")
    return pixel


def _frame_used(frame: Frame, time_us: int | None) -> FrameUsed:
    return FrameUsed(
        time_us=frame.image.time_us,
        offset_us=None if time_us is None else frame.image.time_us - time_us,
        age_s=round(time.monotonic() - frame.content.arrived, 3),
        video=geo_fields.video_used(frame.video),
        pose=geo_fields.pose_used(frame.view.pose) if isinstance(frame.view, GroundView) else None,
        **frame.content.stream._asdict(),
    )


def _drift(
    source: SourceRunner, frame: Frame, pixel: Floats, sight: LocatedPixel, time_us: int | None
) -> float | None:
    if time_us is None or time_us == frame.image.time_us:
        return 0.0
    pose = source.pipeline.sensors.poses(frame.content.stream, frame.content.program).at(time_us)
    camera = pose if isinstance(pose, NoPose) else pose.camera(sight.seen_by.camera.interior.shape)
    if isinstance(camera, NoPose):
        return None
    moved = replace(sight.seen_by, camera=camera).sight(pixel, sight.range, None, sight.is_depth)
    return math.dist(moved.ecef, sight.ecef)
