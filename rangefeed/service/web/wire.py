"""What goes to the browser; static/wire.js reads it.

A reply is a run of parts. A part is a JSON object with a `type`, then the blobs that its `blobs`
names. Each of these pieces has its length before it and is padded to four bytes, so that the
browser uses the floats where they lie.
"""

from typing import Any

import numpy as np
from pydantic_core import to_json

from rangefeed.geometry.projective import scaling
from rangefeed.geometry.sensor import Image
from rangefeed.service.web.key_frames import Picture
from rangefeed.service.web.pairing import Pair
from rangefeed.service.web.sampling import Sample

Fields = dict[str, Any]


def part(kind: str, fields: Fields, **blobs: bytes) -> bytes:
    header = to_json(fields | {"type": kind, "blobs": list(blobs)}, inf_nan_mode="null")
    pieces = (header, *blobs.values())
    return b"".join(x for p in pieces for x in (len(p).to_bytes(4), p, bytes(-len(p) % 4)))


def frame_part(sample: Sample) -> bytes:
    image = sample.image
    blobs = {} if image.sigma is None else {"sigma": _floats(image.sigma)}
    return part("frame", _describe(sample), range=_floats(image.range), **blobs)


def overlay_part(pair: Pair, picture: Picture) -> bytes:
    sample = pair.sample
    assert sample.image.transform is not None
    parent = np.array(sample.parent_shape or picture.coded_shape)
    to_parent = scaling((parent / picture.shape).tolist())
    from_sample = sample.image.transform @ scaling((sample.step, sample.step))
    fields = _describe(sample) | {
        "video_time_us": pair.video_time_us,
        "picture_to_sample": np.linalg.solve(from_sample, to_parent).ravel().tolist(),
    }
    return part("overlay", fields, range=_floats(sample.image.range), jpeg=picture.jpeg)


def _describe(sample: Sample) -> Fields:
    image = sample.image
    return {
        "time_us": image.time_us,
        "kind": image.kind,
        "marking": image.security,
        "missing_sections": len(image.missing_sections),
        "shape": image.range.shape,
        "whole_shape": sample.whole_shape,
        "step": sample.step,
    }


def _floats(image: Image) -> bytes:
    return image.astype("<f4", copy=False).tobytes()
