"""A recording as timed datagrams."""

import itertools
import logging
from collections.abc import Iterator

from rangefeed.files.looping import Splicer
from rangefeed.files.recordings import Captured, Recording
from rangefeed.files.send_times import Timed, timed_datagrams
from rangefeed.pipeline.ingest.stream_clock import Clock

log = logging.getLogger("rangefeed")

_LOOP_PAUSE_S = 0.1


def once(path: str) -> Iterator[Timed]:
    """Of a capture, the first media flow, datagram for datagram."""
    items = iter(Recording(path))
    first = next(items, b"")
    items = itertools.chain([first], items)
    if isinstance(first, bytes):
        yield from timed_datagrams(item for item in items if isinstance(item, bytes))
        return
    clock, flows = Clock(), []
    for item in items:
        if not isinstance(item, Captured):
            log.warning("%s", getattr(item, "detail", "a file that is no capture is skipped"))
            continue
        if item.flow not in flows:
            flows.append(item.flow)
            if len(flows) > 1:
                log.warning("only the first flow is sent, not that to port %d", item.flow[1])
        if item.flow == flows[0]:
            yield clock.advance(None, item.seconds), item.datagram


def looped(path: str) -> Iterator[Timed]:
    start, splicer = 0.0, Splicer()
    while True:
        seconds = None
        for seconds, datagram in once(path):
            yield start + seconds, splicer.renumber(datagram)
        if seconds is None:
            return
        start += seconds + _LOOP_PAUSE_S
        splicer.start_round(start)
