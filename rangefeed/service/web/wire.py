"""A range frame cut down to what a browser shows.

What goes to the browser; static/wire.js reads it.

A reply is a run of parts. A part is a JSON object with a `type`, then the blobs that its `blobs`
names. Each of these pieces has its length before it and is padded to four bytes, so that the
browser uses the floats where they lie.



The page's figures. Counts go as they are, and the browser makes rates of them.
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
from rangefeed.service.mqtt.publisher import Publisher
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.status import STALE_AFTER_S, harmful_faults, state_of
from rangefeed.service.web.frame_cache import CachedFrame
from rangefeed.service.web.history import SourceHistory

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


class JpegPicture(NamedTuple):
    jpeg: bytes
    shape: Shape
    coded_shape: Shape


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


Fields = dict[str, Any]

_RAYS_A_SIDE = 33


def part(kind: str, fields: Fields, **blobs: bytes) -> bytes:
    header = to_json(fields | {"type": kind, "blobs": list(blobs)}, inf_nan_mode="null")
    pieces = (header, *blobs.values())
    return b"".join(x for p in pieces for x in (len(p).to_bytes(4), p, bytes(-len(p) % 4)))


def frame_part(display: DisplayFrame) -> bytes:
    fields, blobs = _describe(display)
    return part("frame", fields, **blobs)


def video_part(picture: JpegPicture, time_us: int | None, marking: str | None) -> bytes:
    """A picture with no range to lay on it."""
    return part("video", {"video_time_us": time_us, "marking": marking}, jpeg=picture.jpeg)


def overlay_part(
    picture: JpegPicture,
    time_us: int,
    display: DisplayFrame,
    lookup: Aligned | None,
    parent: tuple[int, int] | None,
) -> bytes:
    """`lookup` is for a sensor that is not boresighted. Without it, a cell is a sample's pixel."""
    fields, blobs = _describe(display)
    to_parent = projective.stretching(picture.shape, parent or picture.coded_shape)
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


def _describe(display: DisplayFrame) -> tuple[Fields, dict[str, bytes]]:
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
        fields["camera"], blobs["rays"] = _rays(image)
    return fields, blobs


def _rays(image: RangeFrame) -> tuple[Fields, bytes]:
    """An even grid of them, edge to edge, in east, north and up at the camera, of unit depth.

    The browser fills in the rest, which spares sending a cloud with each frame.
    """
    assert image.camera
    camera = image.camera.camera
    latitude, longitude, height = geodesy.to_geodetic(camera.position).tolist()
    nodes = np.moveaxis(np.indices((_RAYS_A_SIDE,) * 2), 0, -1) / (_RAYS_A_SIDE - 1)
    with np.errstate(all="ignore"):
        pixels = projective.apply(image.camera.to_camera, nodes * image.range.shape)
        to_local = geodesy.enu_to_ecef(latitude, longitude).T @ camera.rotation
        rays = (camera.interior.directions(pixels) @ to_local.T).astype(np.float32)
    height_msl = height - geoid.undulation(latitude, longitude)
    return {"latitude": latitude, "longitude": longitude, "height_msl": height_msl}, _floats(rays)


def _floats(image: Image) -> bytes:
    return image.astype("<f4", copy=False).tobytes()


_WARNING_SHOWN_S = 10.0
_LOSSES = (Reason.RTP_LOSS, Reason.CONTINUITY, Reason.TRUNCATED, Reason.CRC, Reason.INCOMPLETE)


def _broker_status(publisher: Publisher) -> Fields:
    url = str(publisher.login.url)
    return {"url": url, "connected": publisher.connected, "problem": publisher.problem}


def _source_overview(source: SourceRunner, deliveries: Deliveries) -> Fields:
    heard, state = source.reader.last_datagram, state_of(source)
    silent_s = None if heard is None else time.monotonic() - heard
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


def stream_name(stream: StreamId) -> str:
    carrier = "bare KLV" if stream.pid is None else f"PID {stream.pid}"
    parts = (carrier, f"service {stream.service}" if stream.service else "", stream.substream)
    return ", ".join(filter(None, parts))


def _tracks(history: SourceHistory, shown: StreamId | None) -> list[Fields]:
    """One for each sensor. That of the range stream on show comes first."""
    own = shown and shown._replace(substream="")
    tracks = sorted(
        history.tracks.values(),
        key=lambda track: (track.platform.position is None, track.platform.stream != own),
    )
    return [
        {
            "name": stream_name(track.platform.stream),
            "platform": geo_fields.platform_fields(track.platform),
            "points": list(track.points),
        }
        for track in tracks
    ]


def _source_detail(history: SourceHistory, shown: StreamId | None) -> Fields:
    now, source, point = time.monotonic(), history.source, history.point
    return {
        "streams": list(map(stream_name, history.streams)),
        "stream": shown and stream_name(shown),
        "tracks": _tracks(history, shown),
        "point_range": point and point.measurement.range,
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
                "count": source.counts.faults[reason],
                "age_s": now - fault.at,
            }
            for reason, fault in history.faults.items()
        ],
    }
