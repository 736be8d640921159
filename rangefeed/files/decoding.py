"""Runs a recording through the pipeline, one pipeline for each flow of a capture."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits
from rangefeed.files.recordings import CapturedDatagram, Flow, Recording
from rangefeed.pipeline.deferred import DeferredTask
from rangefeed.pipeline.events import Event
from rangefeed.pipeline.frames.assembler import DroppedFrame
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline, Step

_BATCH_DATAGRAMS = 256
_LINK_LOSSES = (Reason.CONTINUITY, Reason.RTP_LOSS)
# What missing bytes look like further on, whoever lost them.
_SYMPTOMS = (
    Reason.UNRECOGNISED,
    Reason.TS_SYNC,
    Reason.CONTINUITY,
    Reason.KLV_SYNC,
    Reason.TRUNCATED,
    Reason.CRC,
    Reason.INCOMPLETE,
)


class Decoding:
    def __init__(
        self,
        recording: Recording,
        options: Options,
        limits: Limits = DEFAULT_LIMITS,
        name: str | None = None,
        locates_frames: bool = False,
    ) -> None:
        self.recording = recording
        self.pipelines: dict[Flow | None, Pipeline] = {}
        self.sizes: Counter[Flow | None] = Counter()
        self._name = name or recording.name
        self._options = options
        self._limits = limits
        self._locates_frames = locates_frames
        self._file_faults: dict[Pipeline, Reason] = {}  # where the file is known to be at fault
        self._lossy: set[Pipeline] = set()

    def __iter__(self) -> Iterator[tuple[Pipeline, Event]]:
        for pipeline, events in self._feed_pipelines():
            for event in events:
                if isinstance(event, Fault):
                    if fault := self._attribute_to_file(pipeline, event):
                        yield pipeline, fault
                elif not isinstance(event, DeferredTask):  # which the pipeline then runs itself
                    yield pipeline, event

    def _attribute_to_file(self, pipeline: Pipeline, fault: Fault) -> Fault | None:
        """The file's own fault is reported, so its symptoms must not send anyone to the link."""
        if fault.reason in _LINK_LOSSES:
            self._lossy.add(pipeline)
        if fault.reason is Reason.UNRECOGNISED and self.recording.other_format:
            return None
        if pipeline not in self._file_faults or fault.reason not in _SYMPTOMS:
            return fault
        return (
            replace(fault, reason=self._file_faults[pipeline])
            if isinstance(fault, DroppedFrame)
            else None
        )

    def _pipeline(self, flow: Flow | None) -> Pipeline:
        if flow not in self.pipelines:
            name = f"{self._name}-{len(self.pipelines) + 1}" if self.pipelines else self._name
            self.pipelines[flow] = Pipeline(
                name, self._options, self._limits, self._locates_frames, is_recording=True
            )
        return self.pipelines[flow]

    def _feed_pipelines(self) -> Iterator[tuple[Pipeline, Iterator[Step]]]:
        batches: dict[Flow | None, list[bytes]] = {}
        final_fault: Fault | None = None
        faults = []
        for item in self.recording.with_fec():
            final_fault = item if isinstance(item, Fault) else None
            if isinstance(item, CapturedDatagram):
                pipeline, batch = self._pipeline(item.flow), batches.setdefault(item.flow, [])
                if item.is_cut:
                    self._file_faults[pipeline] = Reason.SNAP_LENGTH
                    yield pipeline, iter([_snap_length_fault(1)])
                batch.append(item.datagram)
                self.sizes[item.flow] += 0 if item.port_offset else len(item.datagram)
                if len(batch) >= _BATCH_DATAGRAMS:
                    yield pipeline, pipeline.feed_datagrams(batches.pop(item.flow))
            elif isinstance(item, Fault):
                faults.append(item)
            else:
                pipeline = self._pipeline(None)
                self.sizes[None] += len(item)
                yield pipeline, pipeline.feed_bytes(item)
        if self.recording.is_capture and not self.pipelines:
            faults.append(self._no_flow_fault())
        yield self._pipeline(next(iter(self.pipelines), None)), iter(faults)
        for flow, pipeline in self.pipelines.items():
            yield pipeline, pipeline.feed_datagrams(batches.get(flow, []))
            if final_fault and pipeline not in self._lossy:
                self._file_faults.setdefault(pipeline, final_fault.reason)
            yield pipeline, pipeline.finish()

    def _no_flow_fault(self) -> Fault:
        if cut := self.recording.other_cut_datagrams:
            return _snap_length_fault(cut)
        return Fault(Reason.UNRECOGNISED, "no UDP flow in the capture is TS or KLV")


def _snap_length_fault(count: int) -> Fault:
    return Fault(Reason.SNAP_LENGTH, "the capture holds only the start of a datagram", count)
