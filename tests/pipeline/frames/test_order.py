"""The order of frames: from a file, from a live link, on the page and round a loop."""

import itertools
import random

import pytest

from rangefeed.codecs import klv, rtp, st1002
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.limits import DEFAULT_LIMITS
from rangefeed.files import playback
from rangefeed.files.survey import Survey
from rangefeed.pipeline.align import sync_queue
from rangefeed.pipeline.events import Frame, Point
from rangefeed.pipeline.frames import frame_order
from rangefeed.pipeline.frames.range_streams import Measurement, RangeStreams
from rangefeed.pipeline.ingest.ingested import KlvPacket, StreamId, VideoFrame
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.web.history import LateFrameFilter
from tests.support.streams import (
    T0,
    Result,
    cut,
    flight,
    frame_sets,
    pcap,
    range_set,
    transport,
    udp_over_ipv4,
)


def strips(index):
    return frame_sets(index, set_per_strip=True)


def with_lost_strips(indices, holes):
    return [s for n in indices for at, s in enumerate(strips(n)) if not (n in holes and at == 1)]


def from_file(sets):
    pipeline = Pipeline(is_recording=True)
    return Result([*pipeline.feed_bytes(b"".join(sets)), *pipeline.finish()])


def live(datagrams, step_s=0.025):
    pipeline, events = Pipeline(), []
    for n, datagram in enumerate(datagrams):
        events += [*pipeline.feed_datagrams([datagram], n * step_s), *pipeline.tick(n * step_s)]
    return Result([*events, *pipeline.finish(len(datagrams) * step_s)])


@pytest.mark.parametrize("seed", range(4))
def test_a_file_gives_frames_in_time_order(seed):
    holes = set(random.Random(seed).sample(range(1, 40), 20))
    result = from_file(with_lost_strips(range(40), holes))
    assert result.indices == list(range(40))
    assert {n for n, frame in enumerate(result.frames) if frame.missing_sections} == holes
    result.assert_true_to_scene()


def test_whole_frames_that_changed_places_are_sorted_too():
    assert from_file(with_lost_strips([1, 0, 2, 5, 3, 4], ())).indices == list(range(6))


@pytest.mark.parametrize("rounds", [(range(500, 520), range(20)), (range(5), range(5), range(5))])
def test_a_file_is_not_sorted_across_a_discontinuity_or_a_loop(rounds):
    indices = list(itertools.chain(*rounds))
    assert from_file(with_lost_strips(indices, {518, 3})).indices == indices


def test_sorting_holds_a_bounded_number_of_bytes(monkeypatch):
    monkeypatch.setattr(frame_order, "_MAX_HELD_BYTES", 3 * 2 * 24 * 32 * 4)
    monkeypatch.setattr(sync_queue, "_FIRST_STREAM_WAIT_S", -1)  # or they wait for a first pose
    result = Result(
        Pipeline(is_recording=True).feed_bytes(b"".join(with_lost_strips(range(9), {1})))
    )
    assert result.indices == list(range(6))


def damaged(sets, index):
    return [*sets[:index], sets[index][:-1] + bytes([sets[index][-1] ^ 1]), *sets[index + 1 :]]


@pytest.mark.parametrize("lost", range(4))
def test_live_a_frame_that_lost_a_strip_leaves_before_the_next(lost):
    sets = damaged(flight(3, set_per_strip=True), 4 + lost)
    assert Result(Pipeline().feed_datagrams(sets)).indices == [0, 1, 2]


def test_live_a_whole_frame_does_not_wait_for_one_that_may_yet_be_completed():
    pipeline = Pipeline()
    assert Result(pipeline.feed_datagrams(with_lost_strips(range(4), {1}))).indices == [0, 2, 3]
    (frame,) = Result(pipeline.feed_datagrams([strips(1)[1]])).frames
    assert not frame.missing_sections


def test_a_sender_that_interleaves_frames_keeps_its_time_despite_loss():
    a, b, c, d, e = map(strips, range(5))
    sets = [*a[:3], b[0], a[3], *b[1:], *c[:3], *damaged(d, 0), *e, c[3]]
    result = Result(Pipeline().feed_datagrams(sets))
    assert result.indices == [0, 1, 4, 2] and not result.frames[-1].missing_sections


def test_a_break_reaches_every_substream():
    streams = RangeStreams(Options(), DEFAULT_LIMITS, is_recording=False)

    def count(packet):
        range_set = st1002.decode(klv.packet_value(packet), DEFAULT_LIMITS, None)
        items = streams.add(range_set, KlvPacket(packet, StreamId(7, 0, "segment 1")), 0.0)
        return sum(isinstance(item, Measurement) for item in items)

    first, second = flight(2)
    assert [count(first), count(second), count(first)] == [1, 1, 0]
    streams.note_break(StreamId(7, 0))
    assert count(first) == 1


def on_the_page(events):
    progress, shown = LateFrameFilter(), []
    for event in events:
        if isinstance(event, Fault) and event.reason is Reason.CLOCK_JUMP:
            progress.expect_discontinuity()
        elif isinstance(event, Frame) and progress.advances(event):
            shown.append(event)
    return Result(shown).indices


def test_the_page_skips_late_frames_and_follows_a_restart():
    result = live(with_lost_strips([*range(100, 130), *range(5), *range(5)], {102, 103, 110}))
    assert result.indices.index(102) > result.indices.index(109)
    whole = [n for n in range(100, 130) if n not in (102, 103, 110)]
    assert on_the_page(result.events) == [*whole, *range(5), *range(5)]


@pytest.mark.parametrize("is_live", [False, True])
def test_inspect_gives_the_true_length(is_live):
    survey = Survey(is_live)
    for event in (live if is_live else from_file)(
        with_lost_strips(range(30), {1, 2, 5, 9, 12})
    ).events:
        survey.add(event)
    found = survey.findings(Pipeline(), 1000)
    assert (found["seconds"], found["range_streams"][0]["frames_per_s"]) == (3.0, 10.0)


def test_inspect_adds_up_a_stream_that_moves_to_another_pid():
    survey = Survey()
    for n in range(20):
        survey.add(VideoFrame(0x100 + n // 10, 1, 9000 * n, None, None, None))
    assert survey.findings(Pipeline(), 1000)["seconds"] == 2.0


def test_a_short_loop_keeps_points_that_come_in_sets_of_their_own():
    point = st1002.SinglePoint(900.0)
    sets = [
        s for n in range(3) for s in (*frame_sets(n), range_set([], T0 + n * 10**5, point=point))
    ]
    result = from_file([transport(sets)] * 2)
    assert (len(result.frames), len(result.of(Point))) == (6, 6)
    # Bare KLV shows no seam, so the first point passes for a repeat.
    assert len(from_file(sets * 2).of(Point)) == 5


def recording(kind, count):
    if kind == "bare":
        return b"".join(flight(count))
    data = transport(flight(count))
    if kind == "ts":
        return data
    pieces = cut(data)
    if kind == "rtp":
        pieces = [rtp.encode(piece, 65_530 + n, n) for n, piece in enumerate(pieces)]
    return pcap(map(udp_over_ipv4, pieces))


@pytest.mark.parametrize("count", [3, 25])
@pytest.mark.parametrize("kind", ["ts", "udp", "rtp", "bare"])
def test_a_looped_recording_does_not_blame_the_link(tmp_path, kind, count):
    path = tmp_path / "flight"
    path.write_bytes(recording(kind, count))
    size = sum(1 for _ in playback.once(str(path)))
    pipeline, events = Pipeline(), []
    for now, datagram in itertools.islice(playback.looped(str(path)), 4 * size):
        events += [*pipeline.feed_datagrams([datagram], now), *pipeline.tick(now)]
    result = Result([*events, *pipeline.finish(now)])
    assert result.indices == list(range(count)) * 4
    assert [r for r in result.reasons if r is not Reason.DUPLICATE] == [Reason.CLOCK_JUMP] * 3
    assert kind == "bare" or Reason.DUPLICATE not in result.reasons
