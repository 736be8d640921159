"""What goes to the browser; static/wire.js reads it.

A reply is a run of parts. A part is a JSON object with a `type`, then the blobs that its `blobs`
names. Each of these pieces has its length before it and is padded to four bytes, so that the
browser uses the floats where they lie.
"""

from typing import Any

import numpy as np
from pydantic_core import to_json

from rangefeed.geometry import geodesy, geoid, projective
from rangefeed.geometry.projective import scaling
from rangefeed.geometry.sensor import Image
from rangefeed.pipeline.align.alignment import Aligned
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.service.web.key_frames import JpegPicture
from rangefeed.service.web.sampling import DisplayFrame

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
