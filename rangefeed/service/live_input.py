"""A link read through a pipeline without the daemon, for `inspect` and `decode`."""

import asyncio
import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator

from rangefeed.codecs.limits import Limits
from rangefeed.config.link_urls import LinkUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.files.decode_job import Events, Opener
from rangefeed.pipeline.events import Event, Frame, LocatedFrame
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.links.kinds import link_for
from rangefeed.service.links.link import Link

_TICK_S, _GATHER_S = 0.02, 0.002


class LiveInput:
    """Like `files.decoding.Decoding`, for a link."""

    def __init__(self, link: Link[LinkUrl], pipeline: Pipeline, seconds: float) -> None:
        self.pipelines = {None: pipeline}
        self._link, self._seconds, self._ends = link, seconds, math.inf

    def __iter__(self) -> Iterator[tuple[Pipeline, Event]]:
        """Until the time is up, or Ctrl-C or SIGTERM comes."""
        pipeline, self._ends = self.pipelines[None], time.monotonic() + self._seconds
        return ((pipeline, event) for event in self._events(pipeline))

    def _events(self, pipeline: Pipeline) -> Iterator[Event]:
        link, loop = self._link, asyncio.new_event_loop()
        with contextlib.closing(loop), contextlib.closing(link), self._ended_by_signals():
            loop.run_until_complete(link.claim())
            keeping = loop.create_task(link.reconnect_loop())
            try:
                while time.monotonic() < self._ends:
                    datagrams, now, drained = link.read()
                    if datagrams:
                        yield from pipeline.feed_datagrams(datagrams, now)
                    yield from pipeline.tick(now)
                    pause = asyncio.sleep(_GATHER_S * drained) if datagrams else link.wait(_TICK_S)
                    loop.run_until_complete(pause)
            finally:
                keeping.cancel()
                loop.run_until_complete(asyncio.wait([keeping]))
        # The stream goes on, so what is unfinished now is no fault.
        for event in pipeline.finish(time.monotonic()):
            frame = event.frame if isinstance(event, LocatedFrame) else event
            if isinstance(frame, Frame) and not frame.image.missing_sections:
                yield event

    @contextlib.contextmanager
    def _ended_by_signals(self) -> Iterator[None]:
        def end(*_: object) -> None:
            self._ends = 0.0

        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    stack.callback(signal.signal, number, signal.signal(number, end))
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
        return LiveInput(link, pipeline, math.inf if seconds is None else seconds)

    return open_link
