"""Runs a recording through the pipeline, one pipeline for each flow of a capture."""

from collections import Counter
from collections.abc import Iterator

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits
from rangefeed.pipeline.events import Event
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.inputs import Captured, Flow, Recording

_BATCH_DATAGRAMS = 256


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

    def __iter__(self) -> Iterator[tuple[Pipeline, Event]]:
        for pipeline, events in self._runs():
            for event in events:
                yield pipeline, event

    def _pipeline(self, flow: Flow | None) -> Pipeline:
        if flow not in self.pipelines:
            name = f"{self._name}-{len(self.pipelines) + 1}" if self.pipelines else self._name
            self.pipelines[flow] = Pipeline(
                name, self._options, self._limits, self._locates_frames, is_recording=True
            )
        return self.pipelines[flow]

    def _runs(self) -> Iterator[tuple[Pipeline, Iterator[Event]]]:
        batches: dict[Flow | None, list[bytes]] = {}
        faults = []
        for item in self.recording:
            if isinstance(item, Captured):
                pipeline, batch = self._pipeline(item.flow), batches.setdefault(item.flow, [])
                batch.append(item.datagram)
                self.sizes[item.flow] += len(item.datagram)
                if len(batch) >= _BATCH_DATAGRAMS:
                    yield pipeline, pipeline.feed_datagrams(batches.pop(item.flow))
            elif isinstance(item, Fault):
                faults.append(item)
            else:
                pipeline = self._pipeline(None)
                self.sizes[None] += len(item)
                yield pipeline, pipeline.feed_bytes(item)
        for flow, pipeline in self.pipelines.items():
            yield pipeline, pipeline.feed_datagrams(batches.get(flow, []))
            yield pipeline, pipeline.finish()
        if self.recording.is_capture and not self.pipelines:
            faults.append(Fault(Reason.UNRECOGNISED, "no UDP flow in the capture is TS or KLV"))
        yield self._pipeline(next(iter(self.pipelines), None)), iter(faults)
