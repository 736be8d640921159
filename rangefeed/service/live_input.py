"""A link read through a pipeline without the daemon, for `inspect` and `decode`."""

import asyncio
import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator

from rangefeed.codecs.limits import Limits
from rangefeed.config.link_urls import LinkUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.files.decode_job import Events, Opener
from rangefeed.pipeline.deferred import DeferredTask
from rangefeed.pipeline.events import Event, Frame, LocatedFrame
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.link_reader import LinkReader
from rangefeed.service.links.kinds import link_for


class LiveInput:
    """Iterates over a live link's events, as `files.decoding.Decoding` does over a recording's."""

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
        # The stream goes on, so what is unfinished now is no fault.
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


def opener(url: LinkUrl, seconds: float | None, say: Callable[[str], None]) -> Opener:
    """For `decode`. `say` hears how the link is, whenever that changes."""

    def open_link(
        options: SourceOptions, limits: Limits, name: str | None, locates: bool
    ) -> Events:
        link = link_for(url, options)
        up = "listening" if url.kind == "udp" else "connected"
        link.on_change = lambda: say(f"{link.url}: {link.down or up}")
        pipeline = Pipeline(name or url.default_name, options, limits, locates)
        return LiveInput(LinkReader(link, pipeline), seconds)

    return open_link
