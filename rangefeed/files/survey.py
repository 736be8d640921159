"""Gathers what `rangefeed inspect` reports."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from rangefeed.codecs.limits import Limits
from rangefeed.codecs.mpegts import pes
from rangefeed.codecs.mpegts.framing import NULL_PID
from rangefeed.codecs.video import Codec
from rangefeed.config.settings import SourceOptions
from rangefeed.config.urls import Address
from rangefeed.files import summaries
from rangefeed.files.decoding import Decoding
from rangefeed.files.recordings import Recording
from rangefeed.pipeline.discontinuity import MAX_GAP_US, is_elapsed_time
from rangefeed.pipeline.events import Event, Frame, Point
from rangefeed.pipeline.ingest import klv_sets
from rangefeed.pipeline.ingest.encapsulation import Encapsulation, RtpDepacketizer
from rangefeed.pipeline.ingest.ingested import StreamId, VideoFrame
from rangefeed.pipeline.ingest.metadata_stream import MetadataStream
from rangefeed.pipeline.ingest.video_stream import VideoStream
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products.event_counts import EventCounts

Findings = dict[str, Any]

_MAX_FORMS = 8
_CODEC_NAMES: dict[Codec | None, str] = {
    Codec.H264: "H.264",
    Codec.H265: "H.265",
    Codec.MPEG2: "MPEG-2",
}
_TABLE_PIDS = {0: "program list (PAT)", 0x11: "service names (SDT)", NULL_PID: "padding"}


@dataclass(slots=True)
class _FrameSeries:
    """Frames over time. Steps are summed, so that a clock that jumps does not distort the rate."""

    count: int = 0
    first: int | None = None
    last: int | None = None
    seconds: float = 0.0
    steps: int = 0
    forms: list[str] = field(default_factory=list)

    def add(self, stamp: int | None, step_s: float | None, is_late: bool = False) -> None:
        """`step_s` is from `last`. A late frame fills a step that is already summed."""
        self.count += 1
        if is_late:
            self.steps += 1
            return
        self.first, self.last = stamp if self.first is None else self.first, stamp
        if step_s is not None and is_elapsed_time(step_s):
            self.seconds, self.steps = self.seconds + step_s, self.steps + 1

    def add_time(self, time_us: int, late_us: float = 0) -> None:
        """A step back of up to `late_us` is no jump of the clock."""
        step_us = None if self.last is None else time_us - self.last
        is_late = step_us is not None and -late_us <= step_us < 0
        self.add(time_us, step_us and step_us / 1e6, is_late)

    @property
    def rate(self) -> float | None:
        return round(self.steps / self.seconds, 2) if self.seconds > 0 else None

    @property
    def length_s(self) -> float:
        """Each frame lasts a mean step, also the one before a jump and the last."""
        return self.count * self.seconds / self.steps if self.seconds > 0 else 0.0


def _length_s(every: Iterable[_FrameSeries], ticks_per_s: int) -> float:
    """A series that starts where another ends is the same stream, moved to another PID."""
    ends: list[tuple[int, float]] = []  # a last stamp, and the length up to it
    for series in every:
        if series.first is not None and series.last is not None:
            gaps = ((series.first - last, length_s) for last, length_s in ends)
            before = (
                length_s for gap, length_s in gaps if gap > 0 and is_elapsed_time(gap / ticks_per_s)
            )
            ends.append((series.last, max(before, default=0.0) + series.length_s))
    return max((length_s for _, length_s in ends), default=0.0)


class Survey:
    def __init__(self, is_live: bool = False) -> None:
        # Live, a frame with holes may have waited for its sections. A file's are in order.
        self._late_us = MAX_GAP_US if is_live else 0
        self._points: defaultdict[StreamId, _FrameSeries] = defaultdict(_FrameSeries)
        self._counts = EventCounts()
        self._video: defaultdict[int, _FrameSeries] = defaultdict(_FrameSeries)
        self._pids_with_st0604: set[int] = set()
        self._ranges: defaultdict[StreamId, _FrameSeries] = defaultdict(_FrameSeries)

    def add(self, event: Event) -> None:
        self._counts.add(event)
        if isinstance(event, VideoFrame):
            series, stamp = self._video[event.pid], event.decoding_ticks
            step = (
                None
                if stamp is None or series.last is None
                else pes.ticks_between(series.last, stamp) / pes.CLOCK_HZ
            )
            series.add(stamp, step)
            self._pids_with_st0604.update([event.pid] if event.time_us is not None else [])
        elif isinstance(event, Point):
            self._points[event.content.stream].add_time(event.content.time_us)
        elif isinstance(event, Frame):
            series, image = self._ranges[event.content.stream], event.image
            series.add_time(image.time_us, self._late_us if image.missing_sections else 0)
            extras = ["sigma"] * (image.sigma is not None) + ["transform"] * (
                image.transform is not None
            )
            size = "{}x{}".format(*image.range.shape)
            form = ", ".join(
                [
                    f"{size} {image.kind}",
                    summaries.counted(event.content.sections, "section"),
                    *extras,
                ]
            )
            if form not in series.forms and len(series.forms) < _MAX_FORMS:
                series.forms.append(form)

    def findings(self, pipeline: Pipeline, size: int, seconds: float | None = None) -> Findings:
        reader, counts = pipeline.reader, self._counts
        is_ts = reader.encapsulation is Encapsulation.TS
        seconds = seconds or self._length_s() or None
        return {
            "source": pipeline.source,
            "bytes": size,
            "seconds": seconds and round(seconds, 3),
            "bits_per_s": seconds and round(8 * size / seconds),
            "wrapping": reader.encapsulation,
            "rtp": reader.rtp.active,
            "link": _rtp_findings(reader.rtp) if reader.rtp.active else {},
            "packet_bytes": reader.transport.framer.stride if is_ts else None,
            "programs": sorted(reader.transport.tables.programs),
            "pids": [self._pid_findings(pipeline, pid) for pid in _pids(pipeline)],
            "klv": [
                {
                    **stream._asdict(),
                    "set": klv_sets.NAMES.get(key, klv_sets.OTHER),
                    "key": key.hex().upper(),
                    "packets": count,
                }
                for (stream, key), count in pipeline.packets.items()
            ],
            "range_versions": sorted(filter(None, pipeline.ranges.versions)),
            "range_streams": [
                {
                    **stream._asdict(),
                    "frames": series.count,
                    "frames_per_s": series.rate,
                    "first_time_us": series.first,
                    "last_time_us": series.last,
                    "forms": series.forms,
                }
                for stream, series in self._ranges.items()
            ],
            "frames": {outcome: count for outcome, count in counts.frames.items() if count},
            "frames_lost": pipeline.lost_frames.count,
            "points": counts.points,
            "faults": [
                {
                    "reason": reason,
                    "count": count,
                    "first": counts.first_faults[reason],
                    "advice": reason.advice,
                }
                for reason, count in counts.faults.most_common()
            ],
            "warnings": [
                {
                    "code": code,
                    "count": count,
                    "first": counts.first_warnings[code],
                    "advice": code.advice,
                }
                for code, count in counts.warnings.most_common()
            ],
            "notes": list(filter(None, [summaries.why_no_range(pipeline, counts)])),
        }

    def _length_s(self) -> float:
        return max(
            _length_s(self._video.values(), pes.CLOCK_HZ),
            _length_s(self._ranges.values(), 10**6),
            _length_s(self._points.values(), 10**6),
        )

    def _pid_findings(self, pipeline: Pipeline, pid: int) -> Findings:
        transport = pipeline.reader.transport
        track = transport.tracks.get(pid)
        content, declared = track and track.content, track and track.declared
        holds = _TABLE_PIDS.get(pid, "program map (PMT)" if pid in transport.tables else "other")
        if isinstance(content, VideoStream):
            holds = self._describe_video(content)
        elif isinstance(content, MetadataStream) and any(s.pid == pid for s, _ in pipeline.packets):
            holds = f"KLV, {'synchronous' if content.has_cells else 'without cell headers'}"
        elif declared and declared.claims_klv:
            holds = "declared as KLV, but holds no sound packet"
        return {
            "pid": pid,
            "program": track.program if track else None,
            "stream_type": declared.stream_type if declared else None,
            "packets": transport.demuxer.packets_on(pid),
            "holds": holds,
        }

    def _describe_video(self, stream: VideoStream) -> str:
        series = self._video[stream.pid]
        parts = [
            f"{_CODEC_NAMES.get(stream.codec, 'unknown')} video",
            stream.shape and f"{stream.shape[1]} wide, {stream.shape[0]} high",
            summaries.counted(series.count, "frame"),
            series.rate and f"{series.rate:g}/s",
            f"{'with' if stream.pid in self._pids_with_st0604 else 'no'} ST 0604 times",
        ]
        return ", ".join(str(part) for part in parts if part)


def _rtp_findings(rtp: RtpDepacketizer) -> Findings:
    fec = rtp.fec_decoder
    of_fec = {"fec_packets": fec.packets, "fec_matrix": fec.matrix, "fec_matches": fec.matches}
    return rtp.jitter_buffer.loss.as_dict() | of_fec


def _pids(pipeline: Pipeline) -> list[int]:
    transport = pipeline.reader.transport
    return sorted({*transport.demuxer.pids, *transport.tracks})


def of_recording(
    recording: Recording, options: SourceOptions, limits: Limits, on_progress: Callable[[int], None]
) -> list[Findings]:
    """`on_progress` hears how many bytes have been read."""
    decoding = Decoding(recording, options, limits)
    surveys: defaultdict[Pipeline, Survey] = defaultdict(Survey)
    for pipeline, event in decoding:
        surveys[pipeline].add(event)
        on_progress(recording.bytes_read)
    findings = []
    for flow, pipeline in decoding.pipelines.items():
        found = surveys[pipeline].findings(pipeline, decoding.sizes[flow])
        if flow:
            found["notes"].append(f"This is the capture's flow to udp://{Address.unpack(*flow)}.")
        findings.append(found)
    if recording.other_datagrams:
        skipped = summaries.counted(recording.other_datagrams, "datagram")
        findings[-1]["notes"].append(f"The capture also holds {skipped} of other traffic.")
    return findings
