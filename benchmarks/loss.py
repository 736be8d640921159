"""How much of the reference frame survives random datagram loss."""

import random

import numpy as np

from benchmarks import decode, reference
from rangefeed.codecs import st1002
from rangefeed.files.send_times import cut
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.pipeline import Pipeline

_FRAMES = 2000


def survivors(loss: float, set_per_strip: bool) -> str:
    chance, mux, pipeline = random.Random(0), reference.muxer(), Pipeline()
    truth, packs = decode.ours(reference.packet()).range, reference.packs()
    groups = [[pack] for pack in packs] if set_per_strip else [packs]
    missing: list[int] = []

    def count(events: object) -> None:
        for frame in (event.image for event in events if isinstance(event, Frame)):
            came = [n not in frame.missing_sections for n in range(1, 9)]
            expected = np.where(np.repeat(came, 64)[:, None], truth, np.nan)
            assert np.array_equal(frame.range, expected, equal_nan=True), "a wrong value"
            missing.append(len(frame.missing_sections))

    for index in range(_FRAMES):
        header = st1002.RangeSet(reference.time_us(index), 3, planar_fit=True, grid=(1, 8))
        sets = (st1002.encode(header, group) for group in groups)
        data = mux.tables() + b"".join(mux.klv(reference.KLV_PID, s, 0, True) for s in sets)
        count(pipeline.feed_datagrams([d for _, d in cut(data, 0) if chance.random() >= loss]))
    count(pipeline.finish())
    whole, strips = missing.count(0), 8 * len(missing) - sum(missing)
    return (
        f"{whole / _FRAMES:.1%} whole, {len(missing) / _FRAMES:.1%} published, "
        f"{strips / 8 / _FRAMES:.1%} of the pixels"
    )


def main() -> None:
    for loss in (0.0001, 0.001, 0.01):
        for set_per_strip, name in ((False, "a frame"), (True, "a strip")):
            print(f"{loss:.2%} loss, one set {name}: {survivors(loss, set_per_strip)}", flush=True)
