"""The work of `rangefeed decode`: pipeline events to JSON lines, exported files and a summary.

Events become the same products that the daemon publishes. A JSON product is printed as one line,
with its name as `type`. Products that hold arrays go to the exporter, with their frame.

A frame that is to be located comes twice: as `Frame`, and as `LocatedFrame` once the pose after its
time has arrived or is overdue. Latency does not matter here, so only the second is used, since it
has the final pose.
"""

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
from rangefeed.products.maker import CBOR_NAMES, Product, ProductMaker, ProductName
from rangefeed.products.messages import Message


class EventSource(Protocol):
    """A source of pipeline events, which is a recording or a live link."""

    @property
    def pipelines(self) -> Mapping[Any, Pipeline]: ...

    def __iter__(self) -> Iterator[tuple[Pipeline, Event]]: ...


# Takes the source's options, the limits, the source's name if any, and whether to locate frames.
Opener = Callable[[SourceOptions, Limits, str | None, bool], EventSource]


class DecodeJob:
    """One run of `decode`: opens the source, makes its products, and counts what it has seen."""

    def __init__(
        self, opener: Opener, config: Config, source: str | None, locates: bool, aligned: bool
    ) -> None:
        options = loader.options_for(config, source)
        self._wanted: set[ProductName] = {"frame", "point", "platform", "registration"}
        if options.collaborative:
            self._wanted.add("projection")
        if options.collaborative or aligned:
            self._wanted.add("aligned")
        self._locates = locates or options.collaborative is not None
        self._rsm = configured_rsm(options)
        self._events = opener(options, config.limits.as_limits(), source, self._locates)
        self._makers: dict[Pipeline, ProductMaker] = {}
        self._counts: defaultdict[Pipeline, EventCounts] = defaultdict(EventCounts)
        self.frames_chosen = 0  # those inside the time window

    def run(self, exporter: Exporter | None, window: TimeWindow) -> Iterator[bytes]:
        """Yields the JSON lines of each event, which may be empty, and exports files on the way."""
        for pipeline, event in self._events:
            self._counts[pipeline].add(event)
            if not (self._locates and isinstance(event, Frame)):  # else `LocatedFrame` follows
                yield b"".join(self._handle(pipeline, event, exporter, window))

    def summary(self, window: TimeWindow) -> Iterator[str]:
        """Yields a paragraph of counts and faults for each pipeline, once `run` has ended."""
        for pipeline in self._events.pipelines.values():
            yield self._summarise(pipeline, self._counts[pipeline])
        if not window.is_whole:
            yield f"--start and --end leave {summaries.counted(self.frames_chosen, 'range frame')}"

    def _handle(
        self, pipeline: Pipeline, event: Event, exporter: Exporter | None, window: TimeWindow
    ) -> Iterator[bytes]:
        """Yields the JSON lines of an event inside the window, and hands it to the exporter."""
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
            # Inserts `type` as the first key, without parsing the JSON again.
            fields = product.encode().removeprefix(b"{")
            yield b'{"type":"%b",%b\n' % (product.name.encode(), fields)
            if exporter:
                exporter.add_message(product.content)
        if exporter and isinstance(events[0], Frame):
            exporter.add_frame(events[0], arrays)

    def _products(self, pipeline: Pipeline, events: list[Event]) -> Iterator[Product]:
        """Yields the products of `events`, and counts the faults that arise in making them."""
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
        lines += summaries.fault_lines(counts)
        if note := summaries.why_no_range(pipeline, counts):
            lines.append(note)
        return "\n  ".join(lines)
