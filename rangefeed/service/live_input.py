"""A link read through a pipeline without the daemon, for `inspect` and `decode`."""

import asyncio
import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

from rangefeed.config.link_urls import LinkUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.pipeline.events import Event, Frame, Located
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.links.kinds import link_for

_TICK_S, _GATHER_S = 0.02, 0.002


class LiveInput:
    def __init__(self, url: LinkUrl, options: SourceOptions, seconds: float = math.inf) -> None:
        self.link = link_for(url, options)
        self._ends = time.monotonic() + seconds

    def events(self, pipeline: Pipeline) -> Iterator[Event]:
        """Until the time is up, or Ctrl-C or SIGTERM comes."""
        link, loop = self.link, asyncio.new_event_loop()
        with contextlib.closing(loop), contextlib.closing(link), self._ended_by_signals():
            loop.run_until_complete(link.claim())
            keeping = loop.create_task(link.keep_up())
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
            frame = event.frame if isinstance(event, Located) else event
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
