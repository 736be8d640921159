"""Turns frames into the bytes of a stream, one frame at a time."""

import contextlib
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from rangefeed.codecs.limits import DEFAULT_LIMITS
from rangefeed.codecs.mpegts import pes
from rangefeed.codecs.mpegts.mux import FIRST_PTS, ProgramMuxer
from rangefeed.config.errors import BadValue
from rangefeed.config.text_files import Report
from rangefeed.files.produce.cameras import GivenCameras, PoseAt, own_camera
from rangefeed.files.produce.checks import checked
from rangefeed.files.produce.metadata import Metadata
from rangefeed.files.send_times import Timed
from rangefeed.pipeline.frames.encoder import Encoding, encode_frame
from rangefeed.pipeline.frames.range_frame import RangeFrame

_PRECISIONS_M = (1e-9, 1e6)
_USUAL_STRIPS = 8


@dataclass(frozen=True, slots=True, kw_only=True)
class Choices:
    """`rangefeed.write` explains each."""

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
        if self.strips and self.strips > rows:
            raise BadValue(f"{rows} rows cannot make {self.strips} strips")
        return Encoding(
            int(self.strips or min(_USUAL_STRIPS, rows)),
            planar_fit=bool(self.planar_fit),
            range_precision_m=float(self.precision),
            sigma_precision_m=float(self.precision),
            set_per_strip=self.set_per_strip,
            version=3 if self.inner_lengths else 2,  # stanag4609 reads no other
            inner_lengths=self.inner_lengths,
        )


class Producer:
    """`tell` hears, once each, of what the stream cannot carry."""

    def __init__(self, choices: Choices, tell: Report) -> None:
        self.count = 0  # of the frames made so far
        self._choices, self._tell = choices, tell
        self._told: set[str] = set()
        self._given = None
        if choices.pose is not None:
            self._given = GivenCameras(choices.pose, choices.fov, choices.video_size, self._once)

    def check(self, frames: Iterable[RangeFrame]) -> int:
        """Raises for a bad frame, without the work of encoding any; counts them."""
        return sum(1 for _ in self._prepared(frames))

    def stream(self, frames: Iterable[RangeFrame], is_bare: bool) -> Iterator[Timed]:
        """Each frame's seconds from the first, and its MPEG-TS or bare KLV."""
        muxer, first_us = ProgramMuxer(), None
        for frame, encoding, packets in self._prepared(frames):
            about = (encoding, frame.kind, frame.transform, frame.measured)
            packets += encode_frame(frame.time_us, frame.range, frame.sigma, *about)
            if (size := max(map(len, packets))) > DEFAULT_LIMITS.packet_bytes:
                with _naming(self.count, frame):
                    raise BadValue(f"a reader takes no set of {size} bytes; write one set a strip")
            first_us = frame.time_us if first_us is None else first_us
            seconds = (frame.time_us - first_us) / 1e6
            pts = FIRST_PTS + round(seconds * pes.CLOCK_HZ)
            yield seconds, b"".join(packets) if is_bare else muxer.frame(pts, packets)
            self.count += 1

    def _prepared(
        self, frames: Iterable[RangeFrame]
    ) -> Iterator[tuple[RangeFrame, Encoding, list[bytes]]]:
        metadata, last_us = Metadata(self._choices.country, self._once), -1
        for index, given in enumerate(frames):
            with _naming(index, given):
                frame = checked(given, self._choices.precision)
                if frame.time_us <= last_us:
                    raise BadValue(
                        f"its time_us {frame.time_us} is not after the one before, {last_us}; "
                        "give the frames of one sensor, in order"
                    )
                encoding = self._choices.encoding(len(frame.range))
                camera = self._given.of(frame) if self._given else own_camera(frame, self._once)
                is_posed = bool(self._given or frame.camera or frame.warnings)
                packets = metadata.packets(frame, camera, is_posed)
            last_us = frame.time_us
            yield frame, encoding, packets
        if last_us < 0:
            raise BadValue("there are no frames to write")

    def _once(self, notice: str) -> None:
        if notice not in self._told:
            self._told.add(notice)
            self._tell(notice)


@contextlib.contextmanager
def _naming(index: int, frame: object) -> Iterator[None]:
    try:
        yield
    except BadValue as error:
        source = f" ({frame.source})" if isinstance(frame, RangeFrame) and frame.source else ""
        raise BadValue(f"frame {index}{source}: {error}") from None
