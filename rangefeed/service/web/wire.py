"""The binary messages that the page is sent. static/wire.js reads them.

Each reply on the WebSocket is a run of parts. A part is a JSON header, then the blobs that the
header's `blobs` field names, in that order. The header and each blob are framed alike:

    +----------------------+-------------------+-----------------------------+
    | length n             | content           | zeros, to a multiple of 4   |
    | 4 bytes, big-endian  | n bytes           | 0 to 3 bytes                |
    +----------------------+-------------------+-----------------------------+

The padding aligns every blob, so that the browser can view its floats in place. Arrays are
float32, little-endian and row by row, with NaN for no value. In JSON, NaN and infinity are null.
The header's `type` is one of these; a blob in brackets may be absent:

    Type            Header                                   Blobs
    status          the broker, every source's counters,
                    and the chosen source in detail
    frame           a range frame's id, time and shape,      range, [sigma], [rays]
                    and where its camera is
    video           a key frame's time and marking           jpeg
    overlay         as `frame`, with the homography from     jpeg, range, [sigma], [rays], [lookup]
                    the picture to the range image
    video_problem   why the video panel lacks something

Counters are sent as running totals, and the browser turns them into rates.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import to_json

from rangefeed.codecs.faults import Reason
from rangefeed.geometry import geodesy, geoid, projective
from rangefeed.geometry.projective import Shape, scaling
from rangefeed.geometry.sensor import Image
from rangefeed.pipeline.align.alignment import Aligned
from rangefeed.pipeline.align.video_matching import VideoMatch
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.pipeline.ingest.ingested import StreamId
from rangefeed.pipeline.pose import NoPose
from rangefeed.products import geo_fields
from rangefeed.service.deliveries import Deliveries
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.status import STALE_AFTER_S, harmful_faults, state_of
from rangefeed.service.web.frame_cache import CachedFrame
from rangefeed.service.web.history import SourceHistory

Fields = dict[str, Any]

_WORD_BYTES = 4  # the size of a length, and the alignment of what follows it
_MAX_DISPLAY_SIDE = 640
_RAYS_PER_SIDE = 33
_WARNING_SHOWN_S = 10.0
_LOSSES = (Reason.RTP_LOSS, Reason.CONTINUITY, Reason.TRUNCATED, Reason.CRC, Reason.INCOMPLETE)


@dataclass(frozen=True, slots=True, eq=False)
class DisplayFrame:
    """A range frame, downsampled to the size that a browser shows.

    The whole frame may be a hundred times larger, so this names it only by id, and does not keep
    it alive once the cache has evicted it. A frame that is small enough already is not copied.
    """

    id: int  # of the whole frame, in the cache
    image: RangeFrame  # its camera takes downsampled pixels, but its transform takes full-size ones
    step: int  # one pixel in this many was kept, along each axis
    whole_shape: Shape
    parent_shape: Shape | None  # of the collaborative image
    video: VideoMatch | None
    program: int | None
    arrived: float  # monotonic
    no_place: str | None  # why it has no camera


class JpegPicture(NamedTuple):
    """A video key frame as a JPEG, which may be smaller than the video."""

    jpeg: bytes
    shape: Shape
    coded_shape: Shape  # of the video


def downsample(cached: CachedFrame) -> DisplayFrame:
    """Shrinks a frame to at most 640 pixels a side, by keeping the middle pixel of each block.

    It never averages, since the mean of a roof and a street is a range at which nothing lies.
    """
    frame, image, content = cached.frame, cached.frame.image, cached.frame.content
    shape = (image.range.shape[0], image.range.shape[1])
    step = math.ceil(max(shape) / _MAX_DISPLAY_SIDE)
    if step > 1:
        middles = np.ix_(*(np.minimum(np.arange(0, n, step) + step // 2, n - 1) for n in shape))
        sigma: Image | None = None if image.sigma is None else image.sigma[middles]
        # Takes the centre of a downsampled pixel to the centre of the pixel that was kept for it.
        to_whole = scaling((step, step), [step // 2 + 0.5 - step / 2] * 2)
        camera = image.camera and replace(
            image.camera, to_camera=image.camera.to_camera @ to_whole, to_video=None
        )
        image = replace(image, range=image.range[middles], sigma=sigma, camera=camera)
    no_place = frame.view.reason if isinstance(frame.view, NoPose) else None
    about = (frame.parent_shape, frame.video, content.program, content.arrived, no_place)
    return DisplayFrame(cached.id, image, step, shape, *about)


def part(kind: str, fields: Fields, **blobs: bytes) -> bytes:
    """Encodes one part, whose header is `fields` with the type and the blobs' names added."""
    header = to_json(fields | {"type": kind, "blobs": list(blobs)}, inf_nan_mode="null")
    pieces: list[bytes] = []
    for content in (header, *blobs.values()):
        pieces += (len(content).to_bytes(_WORD_BYTES), content, bytes(-len(content) % _WORD_BYTES))
    return b"".join(pieces)


def frame_part(display: DisplayFrame) -> bytes:
    """Encodes a range frame for the range panel, the cloud and the map."""
    fields, blobs = _frame_content(display)
    return part("frame", fields, **blobs)


def video_part(picture: JpegPicture, time_us: int | None, marking: str | None) -> bytes:
    """Encodes a key frame that has no range frame to lay over it."""
    return part("video", {"video_time_us": time_us, "marking": marking}, jpeg=picture.jpeg)


def overlay_part(
    picture: JpegPicture,
    time_us: int,
    display: DisplayFrame,
    lookup: Aligned | None,
    parent_shape: Shape | None,
) -> bytes:
    """Encodes a key frame with its range frame, and the mapping by which the browser overlays them.

    `picture_to_cell` is a homography from the JPEG's pixels onto a grid of `cells`. For boresighted
    video, a cell is a pixel of `display`. For a sensor with its own aperture, it is a cell of
    `lookup`, which holds the flat index of the pixel of `display` that is seen there.

    `picture_to_video` scales a click on the JPEG to the collaborative image, for `/ui/mark`.
    """
    fields, blobs = _frame_content(display)
    to_parent = projective.stretching(picture.shape, parent_shape or picture.coded_shape)
    if lookup:
        from_cell, cells = lookup.grid.to_parent, list(map(float, lookup.grid.shape))
        blobs["lookup"] = _floats(lookup.range)
    else:
        assert display.image.transform is not None
        from_cell = display.image.transform @ scaling((display.step, display.step))
        cells = [side / display.step for side in display.whole_shape]
    fields |= {
        "video_time_us": time_us,
        "picture_to_video": to_parent.diagonal()[:2].tolist(),
        "picture_to_cell": np.linalg.solve(from_cell, to_parent).ravel().tolist(),
        "cells": cells,
    }
    return part("overlay", fields, jpeg=picture.jpeg, **blobs)


def _frame_content(display: DisplayFrame) -> tuple[Fields, dict[str, bytes]]:
    """Returns the header fields and the blobs that `frame` and `overlay` parts share."""
    image = display.image
    fields: Fields = {
        "id": display.id,
        "time_us": image.time_us,
        "arrived_s": display.arrived,
        "kind": image.kind,
        "marking": image.security,
        "warnings": image.warnings,
        "missing_sections": len(image.missing_sections),
        "shape": image.range.shape,
        "whole_shape": display.whole_shape,
        "step": display.step,
        "no_place": display.no_place,
    }
    blobs = {"range": _floats(image.range)}
    if image.sigma is not None:
        blobs["sigma"] = _floats(image.sigma)
    if image.camera:
        fields["camera"], blobs["rays"] = _camera_and_rays(image)
    return fields, blobs


def _camera_and_rays(image: RangeFrame) -> tuple[Fields, bytes]:
    """Returns the camera's position, and an even grid of 33 × 33 rays from edge to edge.

    Each ray is east, north and up at the camera, scaled to a depth of one along the optical axis.
    The browser interpolates the other pixels' rays, which spares sending a cloud with each frame.
    """
    assert image.camera
    camera = image.camera.camera
    latitude, longitude, height = geodesy.to_geodetic(camera.position).tolist()
    nodes = np.moveaxis(np.indices((_RAYS_PER_SIDE,) * 2), 0, -1) / (_RAYS_PER_SIDE - 1)
    with np.errstate(all="ignore"):
        pixels = projective.apply(image.camera.to_camera, nodes * image.range.shape)
        to_local = geodesy.enu_to_ecef(latitude, longitude).T @ camera.rotation
        rays = (camera.interior.directions(pixels) @ to_local.T).astype(np.float32)
    height_msl = height - geoid.undulation(latitude, longitude)
    return {"latitude": latitude, "longitude": longitude, "height_msl": height_msl}, _floats(rays)


def _floats(image: Image) -> bytes:
    return image.astype("<f4", copy=False).tobytes()


def stream_name(stream: StreamId) -> str:
    """Returns the name by which the page lists and chooses a stream, such as "PID 257"."""
    carrier = "bare KLV" if stream.pid is None else f"PID {stream.pid}"
    parts = (carrier, f"service {stream.service}" if stream.service else "", stream.substream)
    return ", ".join(filter(None, parts))


def source_overview(source: SourceRunner, deliveries: Deliveries) -> Fields:
    """Returns a source's state and counters, for the `sources` list of a `status` part."""
    last_datagram, state = source.reader.last_datagram, state_of(source)
    silent_s = None if last_datagram is None else time.monotonic() - last_datagram
    # Datagrams are being read, but they reached the kernel long ago: the daemon is short of CPU.
    is_behind = state == "receiving" and (silent_s or 0) >= STALE_AFTER_S
    return {
        "name": source.name,
        "address": str(source.link.url),
        "link": source.reader.status(),
        "kernel_drops": source.link.traffic.kernel_drops,
        "state": "behind" if is_behind else state,
        "silent_s": silent_s,
        "frame_age_s": None if source.last_frame is None else time.time() - source.last_frame,
        "marking": source.pipeline.sensors.marking(),
        "frames": source.counts.frames_out,
        "bytes": source.link.traffic.bytes,
        "losses": sum(source.counts.faults[reason] for reason in _LOSSES),
        "faults": harmful_faults(source),
        "latency_s": deliveries.latest_latency_s.get(source.name),
    }


def source_detail(history: SourceHistory, shown: StreamId | None) -> Fields:
    """Returns the `chosen` field of a `status` part: one source's streams, tracks and problems."""
    now = time.monotonic()
    # The page describes the first track. That should have a position, and be of the shown stream.
    own = shown and shown._replace(substream="")
    tracks = sorted(
        history.tracks.values(),
        key=lambda track: (track.platform.position is None, track.platform.stream != own),
    )
    return {
        "streams": list(map(stream_name, history.streams)),
        "stream": shown and stream_name(shown),
        "tracks": [
            {
                "name": stream_name(track.platform.stream),
                "platform": geo_fields.platform_fields(track.platform),
                "points": list(track.points),
            }
            for track in tracks
        ],
        "point_range": history.point and history.point.measurement.range,
        "warnings": [
            {"code": code.value, "advice": code.advice, "detail": warning.detail}
            for code, warning in history.warnings.items()
            if now - warning.at < _WARNING_SHOWN_S
        ],
        "faults": [
            {
                "reason": reason.value,
                "advice": reason.advice,
                "detail": fault.detail,
                "count": history.source.counts.faults[reason],
                "age_s": now - fault.at,
            }
            for reason, fault in history.faults.items()
        ],
    }
