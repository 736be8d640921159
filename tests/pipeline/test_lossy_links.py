"""No wrong value comes out, every undamaged frame does, and the counters tell of the rest."""

import numpy as np
import pytest

from rangefeed.codecs.faults import Reason
from rangefeed.pipeline.frames.assembler import DroppedFrame
from tests.support.links import datagrams_of, impair
from tests.support.streams import flight, run

FRAMES, SHAPE, STRIPS = 40, (48, 64), 4
SETS = {per_strip: flight(FRAMES, SHAPE, set_per_strip=per_strip) for per_strip in (False, True)}
KINDS = ["loss", "burst", "duplicate", "reorder", "bit flip", "truncation"]
LOSSES = {
    Reason.CRC,
    Reason.TRUNCATED,
    Reason.CONTINUITY,
    Reason.RTP_LOSS,
    Reason.KLV_SYNC,
    Reason.LIMIT,
    Reason.MALFORMED,
}


def check(encapsulation, kind, per_strip, seed):
    labelled = datagrams_of(SETS[per_strip], encapsulation)
    arrived, touched = impair(labelled, kind, 0.03, seed, has_rtp=encapsulation == "rtp")
    if (encapsulation, kind) == ("bare", "duplicate"):  # nothing numbers bare KLV's datagrams
        touched = {n for piece, held in labelled if arrived.count(piece) > 1 for n in held}
    result = run(arrived)
    result.assert_true_to_scene()
    whole = [
        n
        for n, frame in zip(result.indices, result.frames, strict=True)
        if not frame.missing_sections
    ]
    undamaged = set(range(FRAMES)) - {index // (STRIPS if per_strip else 1) for index in touched}
    assert undamaged <= set(whole) and len(set(result.indices)) == len(result.indices)
    assert len(whole) == FRAMES or LOSSES & set(result.reasons)
    flagged = len(result.frames) - len(whole)
    assert flagged + len(result.of(DroppedFrame)) == result.reasons.count(Reason.INCOMPLETE)
    for frame in result.frames:
        strips = np.isnan(frame.range).reshape(STRIPS, -1).all(axis=1)
        assert tuple(np.flatnonzero(strips) + 1) == frame.missing_sections
    return len(undamaged)


@pytest.mark.parametrize("per_strip", [False, True], ids=["set a frame", "set a strip"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("encapsulation", ["sync", "async", "rtp", "bare"])
def test_a_damaged_link(encapsulation, kind, per_strip):
    assert sum(check(encapsulation, kind, per_strip, seed) for seed in range(2)) > 10


@pytest.mark.parametrize("encapsulation", ["sync", "async", "rtp", "bare"])
@pytest.mark.parametrize("stop", range(20, 31))
def test_a_sender_that_dies_in_mid_frame_and_starts_again_at_once(encapsulation, stop):
    first = datagrams_of(flight(6, SHAPE, first=900), encapsulation)
    second = datagrams_of(SETS[False][:6], encapsulation)
    if encapsulation == "rtp":  # a new sender picks a new identity
        second = [(piece[:8] + b"anew" + piece[12:], held) for piece, held in second]
    result = run([piece for piece, _ in first[:stop] + second])
    result.assert_true_to_scene()
    finished = [900 + n for n in range(6) if all(n not in held for _, held in first[stop:])]
    assert result.indices == [*finished, *range(6)]
