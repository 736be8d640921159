"""Turns range frames into the bytes of a stream, one frame at a time.

Each frame is validated, since a user may have built it by hand, and what no reader could use is
refused with `BadValue`. The frame then becomes these KLV packets, all with its time stamp:

  ST 0601    the camera's pose and the security marking, if there are any
  ST 1107    the full camera model, if ST 0601 cannot express it
  ST 1002    the range image: one set, or one set for each strip

The packets go out bare, or in MPEG-TS with a PTS that follows the frames' times.
"""

import contextlib
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs.limits import DEFAULT_LIMITS
from rangefeed.codecs.mpegts import pes
from rangefeed.codecs.mpegts.mux import FIRST_PTS, ProgramMuxer
from rangefeed.config.errors import BadValue
from rangefeed.config.text_files import Notify
from rangefeed.files.playback import TimedBytes
from rangefeed.files.produce.cameras import PoseAt, PoseCameras, own_camera
from rangefeed.files.produce.metadata import MetadataEncoder
from rangefeed.geometry import projective
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.align.plausibility import LONGEST_RANGE_M
from rangefeed.pipeline.frames.encoder import Encoding, encode_frame
from rangefeed.pipeline.frames.range_frame import RangeFrame

_PRECISIONS_M = (1e-9, 1e6)
_DEFAULT_STRIPS = 8
_YEAR_10000_US = 253_402_300_800_000_000  # a time given in nanoseconds by mistake is beyond it


@dataclass(frozen=True, slots=True, kw_only=True)
class WriteOptions:
    """The checked options of one `write` or `encode`. `rangefeed.write` explains each."""

    precision: float
    strips: int | None
    planar_fit: bool
    set_per_strip: bool
    inner_lengths: bool
    pose: Path | PoseAt | None
    fov: float | Sequence[float] | None
    video_size: tuple[int, int] | None
    country: str | None

    def __post_init__(self) -> None:
        least, most = _PRECISIONS_M
        if not (isinstance(self.precision, numbers.Real) and least <= self.precision <= most):
            raise BadValue(f"precision is {self.precision!r}, not {least:g} to {most:g} metres")
        if self.strips is not None and self.strips not in range(1, DEFAULT_LIMITS.sections + 1):
            raise BadValue(f"strips is {self.strips!r}, not 1 to {DEFAULT_LIMITS.sections}")
        if self.inner_lengths and self.set_per_strip:
            raise BadValue("inner lengths are for stanag4609, which cannot read one set a strip")
        if self.pose is None and not (self.fov is None and self.video_size is None):
            raise BadValue("a field of view or a video size is of no use without a pose")

    def encoding(self, rows: int) -> Encoding:
        """Returns the ST 1002 encoder's settings for a frame with this many rows."""
        if self.strips and self.strips > rows:
            raise BadValue(f"{rows} rows cannot make {self.strips} strips")
        return Encoding(
            int(self.strips or min(_DEFAULT_STRIPS, rows)),
            planar_fit=bool(self.planar_fit),
            range_precision_m=float(self.precision),
            sigma_precision_m=float(self.precision),
            set_per_strip=self.set_per_strip,
            version=3 if self.inner_lengths else 2,  # stanag4609 reads only version 3
            inner_lengths=self.inner_lengths,
        )


class Producer:
    """Encodes frames as a stream, and gives one notice for each thing that it cannot carry."""

    def __init__(self, options: WriteOptions, notify: Notify) -> None:
        self.count = 0  # frames encoded so far
        self._options, self._notify = options, notify
        self._notices_given: set[str] = set()
        self._cameras = None
        if options.pose is not None:
            fov, video_size = options.fov, options.video_size
            self._cameras = PoseCameras(options.pose, fov, video_size, self._notify_once)

    def check(self, frames: Iterable[RangeFrame]) -> int:
        """Validates and counts the frames, without the work of encoding them."""
        return sum(1 for _ in self._prepared(frames))

    def stream(self, frames: Iterable[RangeFrame], is_bare: bool) -> Iterator[TimedBytes]:
        """Yields each frame as MPEG-TS or bare KLV, with its seconds since the first frame."""
        muxer, first_us = ProgramMuxer(), None
        for frame, encoding, packets in self._prepared(frames):
            about = (encoding, frame.kind, frame.transform, frame.measured)
            packets += encode_frame(frame.time_us, frame.range, frame.sigma, *about)
            if (size := max(map(len, packets))) > DEFAULT_LIMITS.packet_bytes:
                with _frame_in_errors(self.count, frame):
                    raise BadValue(f"a reader takes no set of {size} bytes; write one set a strip")
            first_us = frame.time_us if first_us is None else first_us
            seconds = (frame.time_us - first_us) / 1e6
            pts = FIRST_PTS + round(seconds * pes.CLOCK_HZ)
            yield seconds, b"".join(packets) if is_bare else muxer.frame(pts, packets)
            self.count += 1

    def _prepared(
        self, frames: Iterable[RangeFrame]
    ) -> Iterator[tuple[RangeFrame, Encoding, list[bytes]]]:
        """Yields each validated frame, its encoding, and the metadata packets that precede it."""
        metadata, last_us = MetadataEncoder(self._options.country, self._notify_once), -1
        for index, given in enumerate(frames):
            with _frame_in_errors(index, given):
                frame = _validate_frame(given, self._options.precision)
                if frame.time_us <= last_us:
                    raise BadValue(
                        f"its time_us {frame.time_us} is not after the one before, {last_us}; "
                        "give the frames of one sensor, in order"
                    )
                encoding = self._options.encoding(len(frame.range))
                if self._cameras:
                    camera = self._cameras.camera_for(frame)
                else:
                    camera = own_camera(frame, self._notify_once)
                is_posed = bool(self._cameras or frame.camera or frame.warnings)
                packets = metadata.packets(frame, camera, is_posed)
            last_us = frame.time_us
            yield frame, encoding, packets
        if last_us < 0:
            raise BadValue("there are no frames to write")

    def _notify_once(self, notice: str) -> None:
        if notice not in self._notices_given:
            self._notices_given.add(notice)
            self._notify(notice)


@contextlib.contextmanager
def _frame_in_errors(index: int, frame: object) -> Iterator[None]:
    """Prefixes any `BadValue` from the block with the frame's number and source."""
    try:
        yield
    except BadValue as error:
        source = f" ({frame.source})" if isinstance(frame, RangeFrame) and frame.source else ""
        raise BadValue(f"frame {index}{source}: {error}") from None


def _validate_frame(frame: object, precision: float) -> RangeFrame:
    """Checks a frame, and returns a copy with plain float64 arrays in which only NaN is a hole."""
    if not isinstance(frame, RangeFrame):
        kind = type(frame).__name__
        raise BadValue(f"it is a {kind}; give RangeFrame(time_us=..., range=...)")
    # Quantisation may have put a range of zero slightly below zero, in a frame that was decoded.
    ranges = _metres("range", frame.range, -precision)
    if ranges.ndim != 2 or not ranges.size:
        raise BadValue(f"range has the shape {ranges.shape}, not rows × columns")
    if ranges.size > DEFAULT_LIMITS.pixels:
        raise BadValue(f"range has {ranges.size} pixels; a reader takes {DEFAULT_LIMITS.pixels}")
    sigma = None if frame.sigma is None else _metres("sigma", frame.sigma, 0)
    if sigma is not None and sigma.ndim == 0:
        sigma = np.where(np.isnan(ranges), np.nan, sigma)
    if sigma is not None and sigma.shape != ranges.shape:
        raise BadValue(f"sigma has the shape {sigma.shape}, and range {ranges.shape}")
    if not isinstance(frame.kind, str) or frame.kind not in ("perspective", "depth"):
        raise BadValue(f'kind is {frame.kind!r}, not "perspective" or "depth"')
    if not isinstance(frame.measured, bool | np.bool_ | None):
        raise BadValue(f"measured is {frame.measured!r}, not True or False")
    if not isinstance(frame.security, str | None):
        raise BadValue(f"security is {frame.security!r}, not a text")
    tidied: dict[str, Any] = {
        "time_us": validate_time(frame.time_us),
        "range": ranges,
        "sigma": sigma,
        "transform": None if frame.transform is None else _transform(frame.transform, ranges.shape),
        "measured": frame.measured is None or bool(frame.measured),
    }
    return replace(frame, **tidied)


def validate_time(time_us: Any) -> int:
    """Returns `time_us` as an `int`, if it is a whole number of microseconds since 1970."""
    time_us = time_us[()] if isinstance(time_us, np.ndarray) else time_us
    is_number = isinstance(time_us, numbers.Real) and not isinstance(time_us, bool)
    if not (is_number and 0 <= time_us < _YEAR_10000_US and time_us == int(time_us)):
        raise BadValue(f"time_us is {time_us!s:.40}, not a whole number of microseconds since 1970")
    return int(time_us)


def _floats(name: str, values: object) -> Floats:
    """Copies any array of real numbers to float64, with NaN for masked elements."""
    try:
        array: np.ma.MaskedArray[Any, Any] = np.ma.asarray(values)
    except ValueError:
        raise BadValue(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "fiu":
        raise BadValue(f"{name} holds {array.dtype.name}, not real numbers")
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))


def _metres(name: str, values: object, least: float) -> Floats:
    """Returns distances with NaN for infinities, and refuses any other value out of range."""
    metres = _floats(name, values)
    metres[np.isinf(metres)] = np.nan
    is_bad: NDArray[np.bool_] = (metres < least) | (metres >= LONGEST_RANGE_M)
    if is_bad.any():
        where = f" at {np.argwhere(is_bad)[0].tolist()}" if metres.ndim else ""
        raise BadValue(
            f"{name} is {metres[is_bad][0]:g}{where}, not 0 to {LONGEST_RANGE_M:g} metres; "
            "a hole is NaN"
        )
    return metres


def _transform(values: object, shape: tuple[int, ...]) -> Floats:
    """Checks that a homography is one to one on the image, and scales its last element to 1."""
    matrix = _floats("transform", values)
    if matrix.shape != (3, 3) or not np.isfinite(matrix).all():
        raise BadValue("transform is not 3 × 3 finite numbers")
    try:
        projective.corners(matrix, (shape[0], shape[1]))
    except projective.TransformError as error:
        raise BadValue(str(error)) from None
    return matrix / float(matrix[2, 2])
