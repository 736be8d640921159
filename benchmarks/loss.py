"""Measures how much of the reference frame survives datagram loss, on each kind of link."""

import random
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from benchmarks import decode, reference, srt_relay
from rangefeed.codecs import fec, rtp, st1002
from rangefeed.files.playback import cut_into_datagrams
from rangefeed.pipeline.events import Event, Frame
from rangefeed.pipeline.pipeline import Pipeline

_STRIP_FRAMES, _LINK_FRAMES = 500, 300
_SRT_FRAMES = 100  # fewer, since they are sent in real time
_MEAN_BURST = 5  # datagrams

Batches = Iterable[list[bytes]]
Loses = Callable[[], bool]  # called once for each datagram; true if the link loses it


def at_random(share: float, seed: int = 0) -> Loses:
    chance = random.Random(seed)
    return lambda: chance.random() < share


def in_bursts(share: float, seed: int = 0) -> Loses:
    """Loses `share` of the datagrams by Gilbert's model, in which the link is up or down."""
    chance, is_down = random.Random(seed), False
    recovers = 1 / _MEAN_BURST
    fails = recovers * share / (1 - share)

    def loses() -> bool:
        nonlocal is_down
        is_down ^= chance.random() < (recovers if is_down else fails)
        return is_down

    return loses


def plain(frames: Batches, loses: Loses) -> Batches:
    return ([datagram for datagram in frame if not loses()] for frame in frames)


def with_fec(frames: Batches, loses: Loses) -> Batches:
    encoder, sent = fec.FecEncoder(10, 10), 0
    for frame in frames:
        media = [rtp.encode(payload, sent + n, 0) for n, payload in enumerate(frame)]
        sent += len(media)
        yield [out for datagram in media for _, out in encoder.add(datagram) if not loses()]
    yield [out for _, out in encoder.flush() if not loses()]


# Each link is a column of the table. It takes each frame's datagrams, and yields those that arrive.
LINKS: dict[str, Callable[[Batches, Loses], Batches]] = {"UDP": plain, "FEC 10 x 10": with_fec}


def sent_frames(count: int, set_per_strip: bool = False) -> Batches:
    mux, packs = reference.muxer(), reference.packs()
    groups = [[pack] for pack in packs] if set_per_strip else [packs]
    for index in range(count):
        header = st1002.RangeSet(reference.time_us(index), 3, planar_fit=True, grid=(1, 8))
        sets = (st1002.encode(header, group) for group in groups)
        data = mux.tables() + b"".join(mux.klv(reference.KLV_PID, s, 0, True) for s in sets)
        yield [datagram for _, datagram in cut_into_datagrams(data, 0)]


def _events(batches: Batches) -> Iterator[Event]:
    pipeline = Pipeline()
    for batch in batches:
        yield from pipeline.feed_datagrams(batch)
    yield from pipeline.finish()


def missing_strips(batches: Batches) -> list[int]:
    """Returns how many strips each published frame lacks, and checks all its ranges."""
    truth, missing = decode.ours(reference.packet())[0], []
    for frame in (event.image for event in _events(batches) if isinstance(event, Frame)):
        came = [n not in frame.missing_sections for n in range(1, 9)]
        expected = np.where(np.repeat(came, 64)[:, None], truth, np.nan)
        assert np.array_equal(frame.range, expected, equal_nan=True), "a wrong value"
        missing.append(len(frame.missing_sections))
    return missing


def _compare_links() -> None:
    print(f"Whole frames of {_LINK_FRAMES}; bursts are {_MEAN_BURST} datagrams on average")
    print(
        f"SRT: {_SRT_FRAMES} frames at {srt_relay.BITS_PER_S / 1e6:.0f} Mbit/s, encrypted, with a "
        f"latency of {srt_relay.LATENCY_MS} ms, a round trip of {srt_relay.ROUND_TRIP_S} s, "
        "and that loss each way"
    )
    print(" " * 15 + "".join(f"{name:>14}" for name in (*LINKS, "SRT")))
    for pattern, name in ((at_random, "at random"), (in_bursts, "in bursts")):
        for loss in (0.001, 0.01, 0.05):
            arrivals = (link(sent_frames(_LINK_FRAMES), pattern(loss)) for link in LINKS.values())
            shares = [missing_strips(batches).count(0) / _LINK_FRAMES for batches in arrivals]
            by_srt = srt_relay.over_srt(sent_frames(_SRT_FRAMES), pattern(loss), pattern(loss, 1))
            shares.append(missing_strips(by_srt).count(0) / _SRT_FRAMES)
            print(f"{loss:5.1%} {name}" + "".join(f"{s:14.1%}" for s in shares), flush=True)


def _compare_set_sizes() -> None:
    for loss in (0.0001, 0.001, 0.01):
        for set_per_strip, name in ((False, "a frame"), (True, "a strip")):
            frames = sent_frames(_STRIP_FRAMES, set_per_strip)
            missing = missing_strips(plain(frames, at_random(loss)))
            counts = (missing.count(0), len(missing), len(missing) - sum(missing) / 8)
            whole, published, pixels = (f"{count / _STRIP_FRAMES:.1%}" for count in counts)
            result = f"{whole} whole, {published} published, {pixels} of the pixels"
            print(f"{loss:.2%} loss, one set {name}: {result}", flush=True)


def main() -> None:
    _compare_links()
    _compare_set_sizes()
