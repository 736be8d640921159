"""Gathers what `rangefeed inspect` reports about a stream.

`Survey` watches a pipeline's events, and keeps a count, a rate and a length for each video PID and
each range stream. At the end, `findings` joins those with the pipeline's own counters of PIDs, KLV
sets and link loss. The result is plain data, which the command prints as text or as JSON.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from rangefeed.codecs.limits import Limits
from rangefeed.codecs.mpegts import pes
from rangefeed.codecs.mpegts.framing import NULL_PID
from rangefeed.codecs.video import Codec
from rangefeed.config.settings import SourceOptions
from rangefeed.config.urls import Address
from rangefeed.files import summaries
from rangefeed.files.decoding import RecordingDecoder
from rangefeed.files.recordings import Recording
from rangefeed.pipeline.discontinuity import MAX_GAP_US, is_elapsed_time
from rangefeed.pipeline.events import Event, Frame, Point
from rangefeed.pipeline.ingest import klv_sets
from rangefeed.pipeline.ingest.depacketizer import RtpDepacketizer
from rangefeed.pipeline.ingest.encapsulation import Encapsulation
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
# PIDs with a fixed meaning: the PAT and null packets in ISO/IEC 13818-1, and the SDT in DVB.
_TABLE_PIDS = {0: "program list (PAT)", 0x11: "service names (SDT)", NULL_PID: "padding"}


@dataclass(slots=True)
class _FrameSeries:
    """The count, rate and length of one stream's frames or points.

    The time is the sum of the steps between frames, leaving out discontinuities, so a clock that is
    set or restarted does not distort the rate.
    """

    count: int = 0
    first: int | None = None
    last: int | None = None
    seconds: float = 0.0
    steps: int = 0
    forms: list[str] = field(default_factory=list)  # such as "512x512 depth, 8 sections, sigma"

    def add(self, stamp: int | None, step_s: float | None, is_late: bool = False) -> None:
        """Counts a frame that is `step_s` after `last`. A late one splits a step already summed."""
        self.count += 1
        if is_late:
            self.steps += 1
            return
        self.first, self.last = stamp if self.first is None else self.first, stamp
        if step_s is not None and is_elapsed_time(step_s):
            self.seconds, self.steps = self.seconds + step_s, self.steps + 1

    def add_time(self, time_us: int, late_us: float = 0) -> None:
        """Counts a frame by its time. A step back of up to `late_us` is a late frame."""
        step_us = None if self.last is None else time_us - self.last
        is_late = step_us is not None and -late_us <= step_us < 0
        self.add(time_us, step_us and step_us / 1e6, is_late)

    @property
    def rate(self) -> float | None:
        return round(self.steps / self.seconds, 2) if self.seconds > 0 else None

    @property
    def length_s(self) -> float:
        """The count times the mean step, which also covers the last frame of each unbroken run."""
        return self.count * self.seconds / self.steps if self.seconds > 0 else 0.0


def _length_s(streams: Mapping[Any, _FrameSeries], ticks_per_s: int) -> float:
    """Returns the length of the longest stream.

    A series that starts just after another ends is the same stream, moved to another PID, so their
    lengths add up.
    """
    ends: list[tuple[int, float]] = []  # a last stamp, and the length up to it
    for series in streams.values():
        if series.first is not None and series.last is not None:
            gaps = (((series.first - last) / ticks_per_s, length_s) for last, length_s in ends)
            before = (length_s for gap_s, length_s in gaps if gap_s > 0 and is_elapsed_time(gap_s))
            ends.append((series.last, max(before, default=0.0) + series.length_s))
    return max((length_s for _, length_s in ends), default=0.0)


class Survey:
    """Accumulates one pipeline's events, and turns them into the findings of `inspect`."""

    def __init__(self, is_live: bool = False) -> None:
        # On a live link, an incomplete frame comes late, having waited for its missing sections.
        # A file's frames are sorted.
        self._late_us = MAX_GAP_US if is_live else 0
        self._points: defaultdict[StreamId, _FrameSeries] = defaultdict(_FrameSeries)
        self._counts = EventCounts()
        self._video: defaultdict[int, _FrameSeries] = defaultdict(_FrameSeries)
        self._pids_with_st0604: set[int] = set()
        self._ranges: defaultdict[StreamId, _FrameSeries] = defaultdict(_FrameSeries)

    def add(self, event: Event) -> None:
        self._counts.add(event)
        if isinstance(event, VideoFrame):
            series, stamp, step_s = self._video[event.pid], event.decoding_ticks, None
            if stamp is not None and series.last is not None:
                step_s = pes.ticks_between(series.last, stamp) / pes.CLOCK_HZ
            series.add(stamp, step_s)
            if event.time_us is not None:
                self._pids_with_st0604.add(event.pid)
        elif isinstance(event, Point):
            self._points[event.content.stream].add_time(event.content.time_us)
        elif isinstance(event, Frame):
            series, image = self._ranges[event.content.stream], event.image
            series.add_time(image.time_us, self._late_us if image.missing_sections else 0)
            if (form := _form(event)) not in series.forms and len(series.forms) < _MAX_FORMS:
                series.forms.append(form)

    def findings(self, pipeline: Pipeline, size: int, seconds: float | None = None) -> Findings:
        """Returns the report on `size` bytes. Without `seconds`, time stamps give their length."""
        reader, counts = pipeline.reader, self._counts
        is_ts = reader.encapsulation is Encapsulation.TS
        lengths = (_length_s(self._ranges, 10**6), _length_s(self._points, 10**6))
        seconds = seconds or max(_length_s(self._video, pes.CLOCK_HZ), *lengths) or None
        pids = sorted({*reader.transport.demuxer.pids, *reader.transport.pid_states})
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
            "pids": [self._pid_findings(pipeline, pid) for pid in pids],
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
            "faults": _problem_findings("reason", counts.faults, counts.first_faults),
            "warnings": _problem_findings("code", counts.warnings, counts.first_warnings),
            "notes": list(filter(None, [summaries.why_no_range(pipeline, counts)])),
        }

    def _pid_findings(self, pipeline: Pipeline, pid: int) -> Findings:
        """Describes one PID by what it really carried, beside what the PMT declares."""
        transport = pipeline.reader.transport
        track = transport.pid_states.get(pid)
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


def _problem_findings(key: str, counts: Counter[Any], details: dict[Any, str]) -> list[Findings]:
    """Lists the kinds of fault or warning, commonest first, with the first detail of each."""
    return [
        {key: kind, "count": count, "first": details[kind], "advice": kind.advice}
        for kind, count in counts.most_common()
    ]


def _form(frame: Frame) -> str:
    """Describes a range frame's size, kind, sections and optional parts."""
    image, sections = frame.image, summaries.counted(frame.content.sections, "section")
    extras = [name for name in ("sigma", "transform") if getattr(image, name) is not None]
    return ", ".join(["{}x{} {}".format(*image.range.shape, image.kind), sections, *extras])


def of_recording(
    recording: Recording, options: SourceOptions, limits: Limits, on_progress: Callable[[int], None]
) -> list[Findings]:
    """Surveys each flow of a recording. `on_progress` is called with the bytes read so far."""
    decoding = RecordingDecoder(recording, options, limits)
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
