"""Converts a `RangeFrame` to the fields of the `range` and `packed` messages, and back again.

The publisher uses `camera_message` and `packed_fields`. A subscriber uses `decode_frame`.
"""

import dataclasses
from collections.abc import Generator
from typing import Any

import numpy as np

from rangefeed.geometry.distortion import Distortion
from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.geometry.range_camera import RangeCamera
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.deferred import DeferredTask
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.products import cbor, messages, packed

_FIELDS = [field.name for field in dataclasses.fields(RangeFrame)]
_DEFERRED_PIXELS = 2**17  # packing fewer takes less time than handing them to a thread


def camera_message(sent: RangeCamera | None) -> messages.Camera | None:
    """Returns a message's `camera`, from which a subscriber can locate any pixel."""
    if sent is None:
        return None
    interior = sent.camera.interior
    lens = interior.distortion
    return messages.Camera(
        position=sent.camera.position.tolist(),
        rotation=sent.camera.rotation.tolist(),
        shape=interior.shape,
        focal=interior.focal,
        principal=interior.principal,
        distortion=messages.Lens(**dataclasses.asdict(lens)) if lens else None,
        to_camera=sent.to_camera.tolist(),
        to_video=None if sent.to_video is None else sent.to_video.tolist(),
        covariance=None if sent.covariance is None else sent.covariance.tolist(),
        unknown_errors=list(sent.unknown_errors),
        is_error_bounded=sent.is_error_bounded,
    )


def packed_fields(
    frame: RangeFrame, steps: tuple[float | None, float | None]
) -> Generator[DeferredTask[Any], None, dict[str, Any]]:
    """Compresses a frame, and returns a `packed` message's `range` and `sigma`.

    `steps` are the producer's precisions for those two, in metres. For a large frame, most of the
    work is first yielded as a deferred task, so call this with `yield from`.
    """
    images = zip((frame.range, frame.sigma), steps, strict=True)
    jobs = [packed.Packer(image, step) for image, step in images if image is not None]
    begun = DeferredTask(lambda: [job.begin() for job in jobs], is_heavy=False)
    if frame.range.size >= _DEFERRED_PIXELS:
        yield begun
    ranges, *sigmas = (_packed_image(finish()) for finish in begun.run())
    return {"range": ranges, "sigma": sigmas[0] if sigmas else None}


def _packed_image(found: packed.Packed) -> messages.PackedImage:
    return messages.PackedImage(
        step=found.step, max_error=found.max_error, by_columns=found.by_columns, data=found.data
    )


def decode_frame(payload: bytes) -> tuple[RangeFrame, tuple[object, ...]]:
    """Decodes a `range` or `packed` message, and raises if the payload is neither.

    Returns the frame, and a key that identifies it by its source, range stream and time.
    """
    fields = cbor.decode(payload)
    for name in ("range", "sigma"):
        if isinstance(image := fields[name], dict):
            parts = (image["step"], image["by_columns"], image["data"])
            fields[name] = packed.unpack(packed.Packed(fields["rows"], fields["columns"], *parts))
    if fields.get("camera"):
        fields["camera"] = _camera(messages.Camera.model_validate(fields["camera"]))
    # A field that an older daemon did not send takes its default. CBOR made lists of the tuples.
    sent = {name: fields[name] for name in _FIELDS if name in fields}
    sent |= {name: tuple(value) for name, value in sent.items() if isinstance(value, list)}
    identity = ("source", "pid", "service", "substream", "time_us")
    return RangeFrame(**sent), tuple(fields.get(name) for name in identity)


def _camera(sent: messages.Camera) -> RangeCamera:
    """Rebuilds the camera that `camera_message` described."""

    def matrix(values: Any, side: int = 3) -> Floats:
        return np.array(values, float).reshape(side, side)

    lens = Distortion(**sent.distortion.model_dump()) if sent.distortion else None
    interior = Interior(sent.shape, sent.focal, sent.principal, lens)
    return RangeCamera(
        FrameCamera(np.array(sent.position), matrix(sent.rotation), interior),
        matrix(sent.to_camera),
        None if sent.to_video is None else matrix(sent.to_video),
        None if sent.covariance is None else matrix(sent.covariance, 6),
        tuple(sent.unknown_errors),
        sent.is_error_bounded,
    )
