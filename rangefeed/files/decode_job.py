"""The work of `rangefeed decode`."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

from rangefeed.codecs.faults import Fault
from rangefeed.codecs.limits import Limits
from rangefeed.config import loader
from rangefeed.config.errors import printable
from rangefeed.config.settings import Config, SourceOptions
from rangefeed.files import summaries
from rangefeed.files.export.exporter import Exporter
from rangefeed.files.rsm_files import configured_rsm
from rangefeed.files.time_window import TimeWindow
from rangefeed.pipeline.events import Event, Frame, LocatedFrame
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products.event_counts import EventCounts
from rangefeed.products.maker import CBOR_NAMES, Name, Product, ProductMaker
from rangefeed.products.messages import Message


class Events(Protocol):
    """Of a recording or of a link."""

    @property
    def pipelines(self) -> Mapping[Any, Pipeline]: ...

    def __iter__(self) -> Iterator[tuple[Pipeline, Event]]: ...


# From the source's options, the limits, its name if it has one, and whether to locate frames.
Opener = Callable[[SourceOptions, Limits, str | None, bool], Events]


class Job:
    def __init__(
        self, opener: Opener, config: Config, source: str | None, locates: bool, aligned: bool
    ) -> None:
        options = loader.options_for(config, source)
        self._wanted: set[Name] = {"frame", "point", "platform", "registration"}
        if options.collaborative:
            self._wanted |= {"projection", "aligned"}
        elif aligned:
            self._wanted.add("aligned")
        self._locates = locates or options.collaborative is not None
        self._rsm = configured_rsm(options)
        limits = config.limits.as_limits()
        self._events = opener(options, limits, source, self._locates)
        self._makers: dict[Pipeline, ProductMaker] = {}
        self._counts: defaultdict[Pipeline, EventCounts] = defaultdict(EventCounts)
        self.frames_chosen = 0

    def run(self, exporter: Exporter | None, window: TimeWindow) -> Iterator[bytes]:
        """Each event's JSON lines, which may be none. Files are written on the way."""
        for pipeline, event in self._events:
            self._counts[pipeline].add(event)
            # A file is in no hurry, so a frame to be located waits for its final pose.
            if not (self._locates and isinstance(event, Frame)):
                yield b"".join(self._handle(pipeline, event, exporter, window))

    def summary(self, window: TimeWindow) -> Iterator[str]:
        for pipeline in self._events.pipelines.values():
            yield self._summarise(pipeline, self._counts[pipeline])
        if not window.is_whole:
            yield f"--start and --end leave {summaries.counted(self.frames_chosen, 'range frame')}"

    def _handle(
        self, pipeline: Pipeline, event: Event, exporter: Exporter | None, window: TimeWindow
    ) -> Iterator[bytes]:
        events: list[Event] = [event.frame, event] if isinstance(event, LocatedFrame) else [event]
        if isinstance(events[0], Frame):
            if not window.contains(events[0].image.time_us):
                return
            self.frames_chosen += 1
        arrays: list[Message] = []
        for product in self._products(pipeline, events):
            if isinstance(product.content, bytes):
                continue
            if not window.contains(getattr(product.content, "time_us", None)):
                continue
            if product.name in CBOR_NAMES:
                arrays.append(product.content)
                continue
            fields = product.encode().removeprefix(b"{")
            yield b'{"type":"%b",%b\n' % (product.name.encode(), fields)
            if exporter:
                exporter.add_message(product.content)
        if exporter and isinstance(events[0], Frame):
            exporter.add_frame(events[0], arrays)

    def _products(self, pipeline: Pipeline, events: list[Event]) -> Iterator[Product]:
        if pipeline not in self._makers:
            run = str(len(self._makers))
            self._makers[pipeline] = ProductMaker(pipeline, self._wanted, run, self._rsm)
        for event in events:
            for product in self._makers[pipeline].make(event):
                if isinstance(product, Fault):
                    self._counts[pipeline].add(product)
                elif isinstance(product, Product):
                    yield product

    def _summarise(self, pipeline: Pipeline, counts: EventCounts) -> str:
        frames = summaries.counted(counts.frames_out, "range frame")
        losses = "{incomplete} incomplete, {dropped} more dropped".format_map(counts.frames)
        losses += f", {lost} lost whole" if (lost := pipeline.lost_frames.count) else ""
        points = summaries.counted(counts.points, "point")
        lines = [f"{printable(pipeline.source)}: {frames} ({losses}), {points}"]
        lines += [
            *summaries.fault_lines(counts),
            *filter(None, [summaries.why_no_range(pipeline, counts)]),
        ]
        return "\n  ".join(lines)
