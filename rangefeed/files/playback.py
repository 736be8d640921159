"""A recording as timed datagrams."""

import itertools
import logging
from collections.abc import Iterable, Iterator

from rangefeed.codecs import rtp
from rangefeed.codecs.faults import Fault
from rangefeed.files.looping import Splicer
from rangefeed.files.recordings import Captured, Recording
from rangefeed.files.send_times import Timed, timed_datagrams
from rangefeed.pipeline.discontinuity import StreamClock
from rangefeed.pipeline.ingest.encapsulation import RtpDepacketizer
from rangefeed.pipeline.options import Options

log = logging.getLogger("rangefeed")

_LOOP_PAUSE_S = 0.1


def once(path: str, as_captured: bool = True) -> Iterator[Timed]:
    """Of a capture, the first media flow: datagram for datagram, or else the stream inside its RTP,
    in order and repaired, for a link that frames it anew."""
    recording = Recording(path)
    if as_captured:
        return _first_flow(iter(recording))
    return _without_rtp(_first_flow(recording.with_fec()))


def _first_flow(items: Iterator[bytes | Captured | Fault]) -> Iterator[Timed]:
    first = next(items, b"")
    items = itertools.chain([first], items)
    if isinstance(first, bytes):
        yield from timed_datagrams(item for item in items if isinstance(item, bytes))
        return
    clock, flows = StreamClock(), []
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


def _without_rtp(timed: Iterator[Timed]) -> Iterator[Timed]:
    options, seconds = Options(), 0.0
    if (first := next(timed, None)) is None:
        return
    timed = itertools.chain([first], timed)
    if rtp.parse(first[1]) is None:
        yield from timed
        return
    stripper = RtpDepacketizer(options.rtp_window, options.rtp_wait_s)
    for seconds, datagram in timed:
        media = stripper.media([datagram], plain_works=False, now=seconds)
        items: Iterable[bytes | Fault] = media
        if stripper.applies(media, plain_works=False):
            items = [*stripper.jitter_buffer.expire(seconds), *stripper.feed(media, seconds)]
        yield from ((seconds, item) for item in items if isinstance(item, bytes))
    yield from (
        (seconds, item) for item in stripper.jitter_buffer.restart() if isinstance(item, bytes)
    )


def looped(path: str, as_captured: bool = True) -> Iterator[Timed]:
    start, splicer = 0.0, Splicer()
    while True:
        seconds = None
        for seconds, datagram in once(path, as_captured):
            if (renumbered := splicer.renumber(datagram)) is not None:
                yield start + seconds, renumbered
        if seconds is None:
            return
        if splicer.has_met_parity and not start:
            log.warning("the recording's own FEC fits only the first round; add ?fec=on to the URL")
        start += seconds + _LOOP_PAUSE_S
        splicer.start_round(start)
