"""Reads a live link without the daemon, for `rangefeed decode` and `rangefeed inspect`.

Those commands are synchronous, so `LiveInput` runs an event loop of its own, one batch at a time.
"""

import asyncio
import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator

from rangefeed.codecs.limits import Limits
from rangefeed.config.link_urls import LinkUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.files.decode_job import EventSource, Opener
from rangefeed.files.survey import Findings, Survey
from rangefeed.pipeline.deferred import DeferredTask
from rangefeed.pipeline.events import Event, Frame, LocatedFrame
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.link_reader import LinkReader
from rangefeed.service.links.kinds import link_for
from rangefeed.service.links.link import Link


class LiveInput:
    """Iterates over a live link's events, as `RecordingDecoder` does over a recording's."""

    def __init__(self, reader: LinkReader, seconds: float | None) -> None:
        self.pipelines = {None: reader.pipeline}
        self._reader, self._seconds = reader, seconds

    def __iter__(self) -> Iterator[tuple[Pipeline, Event]]:
        """Yields events until the time is up, or Ctrl-C or SIGTERM comes."""
        reader, pipeline, loop = self._reader, self._reader.pipeline, asyncio.new_event_loop()
        with contextlib.closing(loop), contextlib.closing(reader.link), self._stop_on_signals(loop):
            if self._seconds is not None:
                loop.call_later(self._seconds, reader.stop)
            loop.run_until_complete(reader.link.claim())
            batches = reader.read()
            try:
                while steps := loop.run_until_complete(anext(batches, None)):
                    yield from ((pipeline, s) for s in steps if not isinstance(s, DeferredTask))
            finally:
                loop.run_until_complete(batches.aclose())
        # We stopped in mid-stream, so only whole frames are yielded, and no faults for the rest.
        for event in pipeline.finish(time.monotonic()):
            if isinstance(event, (Frame, LocatedFrame)):
                frame = event.frame if isinstance(event, LocatedFrame) else event
                if not frame.image.missing_sections:
                    yield pipeline, event

    @contextlib.contextmanager
    def _stop_on_signals(self, loop: asyncio.AbstractEventLoop) -> Iterator[None]:
        def stop(*_: object) -> None:
            loop.call_soon_threadsafe(self._reader.stop)

        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    stack.callback(signal.signal, number, signal.signal(number, stop))
            yield


def opener(url: LinkUrl, seconds: float | None, on_change: Callable[[str], None]) -> Opener:
    """Returns what `decode` needs to open a link. `on_change` is told of the link's state."""

    def open_link(
        options: SourceOptions, limits: Limits, name: str | None, locates: bool
    ) -> EventSource:
        link = link_for(url, options)
        up = "listening" if url.kind == "udp" else "connected"
        link.on_change = lambda: on_change(f"{link.url}: {link.down or up}")
        pipeline = Pipeline(name or url.default_name, options, limits, locates)
        return LiveInput(LinkReader(link, pipeline), seconds)

    return open_link


def survey(url: LinkUrl, seconds: float, options: SourceOptions, limits: Limits) -> Findings:
    """Listens to a link for `seconds`, and returns what `inspect` reports about it."""
    pipeline, surveyed = Pipeline(str(url), options, limits), Survey(is_live=True)
    link = link_for(url, options)
    reader, started = LinkReader(link, pipeline), time.monotonic()
    for _, event in LiveInput(reader, seconds):
        surveyed.add(event)
    found = surveyed.findings(pipeline, link.traffic.bytes, time.monotonic() - started)
    found["link"] = found["link"] | reader.status()
    found["notes"] = [*(found["notes"] if link.traffic.datagrams else ()), *_notes(link)]
    return found


def _notes(link: Link[LinkUrl]) -> Iterator[str]:
    """Yields advice on a link that is down or silent, or that refused or dropped datagrams."""
    traffic = link.traffic
    if link.down:
        yield f"{'The link is down' if traffic.datagrams else 'Nothing arrived'}: {link.down}."
    elif not traffic.datagrams and link.url.kind == "udp":
        yield "Nothing arrived. Check the address, the firewall and a multicast ?interface=NAME."
    elif not traffic.datagrams:
        yield "Nothing arrived, though the peer is connected."
    if traffic.refused:
        yield f"{traffic.refused} datagrams or calls came from senders that are not allowed."
    if traffic.kernel_drops:
        yield f"The kernel dropped {traffic.kernel_drops} datagrams. Raise net.core.rmem_max."
