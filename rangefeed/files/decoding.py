"""Runs a recording through the pipeline, with a pipeline of its own for each flow of a capture.

Datagrams are fed in batches, which is faster, and every pipeline is flushed at the end of the file.
A pipeline cannot tell data lost on the link from data missing in the file, and its advice would
blame the link. So where the file is known to be at fault, through a short snap length or a cut end,
that fault is reported and its symptoms are not.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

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
# The faults that missing bytes cause in the pipeline, whether the link or the file lost them.
_SYMPTOMS = (
    Reason.UNRECOGNISED,
    Reason.TS_SYNC,
    Reason.CONTINUITY,
    Reason.KLV_SYNC,
    Reason.TRUNCATED,
    Reason.CRC,
    Reason.INCOMPLETE,
)


@dataclass(eq=False)
class RecordingDecoder:
    """Iterates over a recording's events, each with the pipeline that it came from.

    `pipelines` holds each flow's pipeline, and `sizes` its bytes of media. A byte stream has one
    flow, whose key is None.
    """

    recording: Recording
    options: Options
    limits: Limits = DEFAULT_LIMITS
    name: str | None = None  # of the source; by default, that of the recording
    locates_frames: bool = False

    def __post_init__(self) -> None:
        self.pipelines: dict[Flow | None, Pipeline] = {}
        self.sizes: Counter[Flow | None] = Counter()
        self._file_faults: dict[Pipeline, Reason] = {}  # why the file lacks data of this flow
        self._lossy: set[Pipeline] = set()  # those that have seen a gap in TS or RTP counters

    def __iter__(self) -> Iterator[tuple[Pipeline, Event]]:
        for pipeline, events in self._feed_pipelines():
            for event in events:
                if isinstance(event, Fault):
                    if fault := self._attribute_to_file(pipeline, event):
                        yield pipeline, fault
                elif not isinstance(event, DeferredTask):  # the pipeline runs a skipped task itself
                    yield pipeline, event

    def _attribute_to_file(self, pipeline: Pipeline, fault: Fault) -> Fault | None:
        """Returns `fault`, or None if it is only a symptom of the file's own fault.

        A dropped frame must still be counted, so it is kept, with the file's fault as its reason.
        """
        if fault.reason in _LINK_LOSSES:
            self._lossy.add(pipeline)
        if fault.reason is Reason.UNRECOGNISED and self.recording.other_format:
            return None
        if pipeline not in self._file_faults or fault.reason not in _SYMPTOMS:
            return fault
        reason = self._file_faults[pipeline]
        return replace(fault, reason=reason) if isinstance(fault, DroppedFrame) else None

    def _pipeline(self, flow: Flow | None) -> Pipeline:
        """Returns a flow's pipeline. New ones are named NAME, NAME-2, NAME-3 and so on."""
        if flow not in self.pipelines:
            name = self.name or self.recording.name
            name += f"-{len(self.pipelines) + 1}" if self.pipelines else ""
            self.pipelines[flow] = Pipeline(
                name, self.options, self.limits, self.locates_frames, is_recording=True
            )
        return self.pipelines[flow]

    def _feed_pipelines(self) -> Iterator[tuple[Pipeline, Iterator[Step]]]:
        """Yields a pipeline and its lazy steps for each piece of input. Consume each in full."""
        batches: dict[Flow | None, list[bytes]] = {}
        final_fault: Fault | None = None  # set if the recording's last item is a fault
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
        # The file's own faults go to the first pipeline, which is made now if there is none.
        yield self._pipeline(next(iter(self.pipelines), None)), iter(faults)
        for flow, pipeline in self.pipelines.items():
            yield pipeline, pipeline.feed_datagrams(batches.get(flow, []))
            # A cut end explains what is left unfinished, unless the link lost data too.
            if final_fault and pipeline not in self._lossy:
                self._file_faults.setdefault(pipeline, final_fault.reason)
            yield pipeline, pipeline.finish()

    def _no_flow_fault(self) -> Fault:
        """Returns the likeliest reason why a capture held no media flow."""
        if cut := self.recording.other_cut_datagrams:
            return _snap_length_fault(cut)
        return Fault(Reason.UNRECOGNISED, "no UDP flow in the capture is TS or KLV")


def _snap_length_fault(count: int) -> Fault:
    return Fault(Reason.SNAP_LENGTH, "the capture holds only the start of a datagram", count)
