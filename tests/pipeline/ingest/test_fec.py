"""ST 2022-1: what the matrix can repair is repaired, and nothing is made up."""

import random

import pytest

from rangefeed.codecs import fec, rtp
from rangefeed.codecs.faults import Reason
from rangefeed.files.decoding import RecordingDecoder
from rangefeed.files.recordings import Recording
from rangefeed.pipeline.ingest.depacketizer import RtpDepacketizer
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline
from tests.support.streams import Result, cut, flight, pcap, transport, udp_over_ipv4


def payloads(count, seed=0):
    chance = random.Random(seed)
    return [b"G" + chance.randbytes(chance.choice([187, 375])) for _ in range(count)]


def protected(media, first=65400, ssrc=1, matrix=(10, 10)):
    """(port offset, index of the media datagram or None, datagram), as sent."""
    encoder, sent = fec.FecEncoder(*matrix), []
    for index, payload in enumerate(media):
        outgoing = encoder.add(rtp.encode(payload, first + index, 90 * index, ssrc))
        sent += [(port, None if port else index, datagram) for port, datagram in outgoing]
    return sent + [(port, None, datagram) for port, datagram in encoder.flush()]


def without(sent, lost):
    return [datagram for _, index, datagram in sent if index not in lost]


class Receiver:
    def __init__(self):
        self.depacketizer, self.released = RtpDepacketizer(64, 0.1), []
        self.jitter_buffer = self.depacketizer.jitter_buffer

    def take(self, items):
        self.released += [item for item in items if isinstance(item, bytes)]
        return self

    def feed(self, datagrams, size=1, now=0.0):
        for batch in cut(datagrams, size):
            self.take(
                self.depacketizer.feed(self.depacketizer.separate_media(batch, False, now), now)
            )
        return self

    def finish(self):
        return self.take(self.jitter_buffer.restart()).released


MEDIA = payloads(1000)
SENT = protected(MEDIA)


def test_the_fields_of_a_parity_packet():
    encoder = fec.FecEncoder(4, 4)
    media = [b"\x01\x02", b"\x10", b"\x00\x00\x07", b"\x80"]
    *_, (port, row) = [
        out
        for n, data in enumerate(media)
        for out in encoder.add(rtp.encode(data, 258 + n, 1 << n))
    ]
    header = "8060 0000 00000001 00000000  0102 0001 80 000000 0000000f 40 01 04 00"
    assert (port, row) == (4, bytes.fromhex(header + "910207"))
    assert fec.parse(row).recover(media[1:]) == media[0]
    assert fec.parse(row).recover([b"\x10", b"\0\0\6", b"\x80"]) is None


@pytest.mark.parametrize("size", [1, 37, 2000])
@pytest.mark.parametrize(
    "lost",
    [{0}, {5}, {999}, range(13, 23), range(395, 405), {200, 201, 211, 212, 222, 223, 233}],
    ids=["first", "one", "last", "early burst", "burst", "staircase"],
)
def test_recoverable_loss_patterns_are_repaired(lost, size):
    receiver = Receiver().feed(without(SENT, lost), size)
    assert receiver.finish() == MEDIA
    assert (receiver.jitter_buffer.loss.repaired, receiver.jitter_buffer.loss.lost_for_good) == (
        len(set(lost) - {0}),
        0,
    )


def unrecoverable(lost, groups):
    """What is still missing when no row or column lacks just one."""
    while singles := {min(left) for group in groups if len(left := lost & group) == 1}:
        lost = lost - singles
    return lost


@pytest.mark.parametrize("matrix", [(10, 10), (4, 20), (20, 5), (1, 4)])
@pytest.mark.parametrize("lag", [-400, 0, 400])
@pytest.mark.parametrize("seed", range(3))
def test_all_that_can_be_repaired_is_whether_fec_is_read_early_or_late(seed, lag, matrix):
    chance, media = random.Random(seed), payloads(2000)
    sent = list(enumerate(protected(media, 0, matrix=matrix)))
    arrived = [(at, item) for at, item in sent if not 700 < at < 2200 or chance.random() > 0.08]
    arrived.sort(key=lambda entry: entry[0] + lag * bool(entry[1][0]))
    groups = [set(fec.parse(datagram).members) for _, (port, _, datagram) in arrived if port]
    lost = set(range(2000)) - {index for _, (_, index, _) in arrived}
    gone = unrecoverable(lost, groups)
    receiver = Receiver().feed([datagram for _, (_, _, datagram) in arrived], 50)
    assert receiver.finish() == [data for n, data in enumerate(media) if n not in gone]
    assert (receiver.jitter_buffer.loss.repaired, receiver.jitter_buffer.loss.lost_for_good) == (
        len(lost - gone),
        len(gone),
    )


def test_nothing_waits_unless_something_is_missing_and_then_only_for_its_matrix():
    square, receiver, delays = {500, 501, 510, 511}, Receiver(), {}
    for _, index, datagram in SENT:
        if index not in {303, *square}:
            receiver.feed([datagram])
            if index and receiver.released:
                delays[index] = index - MEDIA.index(receiver.released[-1])
    assert not any(delays[n] for n in [*range(70, 303), *range(310, 500), *range(701, 1000)])
    assert delays[699] == 200


def test_the_wait_outlasts_the_reorder_window_but_is_bounded():
    receiver = Receiver().feed(without(SENT[:420], {300, 301}))
    assert len(receiver.take(receiver.jitter_buffer.expire(3.9)).released) == 300
    assert len(receiver.take(receiver.jitter_buffer.expire(4.1)).released) > 340


def test_the_last_datagram_before_a_pause_is_repaired():
    receiver = Receiver().feed(without(protected(MEDIA[:150]), {149}))
    assert len(receiver.take(receiver.jitter_buffer.expire(0.05)).released) == 149
    assert receiver.take(receiver.jitter_buffer.expire(0.11)).released == MEDIA[:150]


def same_sizes(seed):
    return [b"G" + random.Random(seed + n).randbytes(187) for n in range(400)]


def test_the_parity_of_another_stream_is_not_used():
    ours, theirs = same_sizes(0), same_sizes(1000)
    mixed = [b if b[0] else a for a, b in zip(protected(ours), protected(theirs), strict=True)]
    receiver = Receiver().feed(without(mixed, {3, 250}))
    assert receiver.depacketizer.fec_decoder.matches is False
    assert receiver.finish() == [data for n, data in enumerate(ours) if n not in {3, 250}]


@pytest.mark.parametrize("has_fec", [False, True])
def test_parity_from_before_a_restart_is_not_used(has_fec):
    before, after = same_sizes(0), same_sizes(1000)
    again = [item for item in protected(after, ssrc=2) if has_fec or not item[0]]
    released = Receiver().feed(without(protected(before), ()) + without(again, {3, 250})).finish()
    assert released == before + [d for n, d in enumerate(after) if has_fec or n not in {3, 250}]


@pytest.mark.parametrize("seed", [*range(30), 103, 156, 199, 344, 423, 488])
def test_corrupt_headers_in_media_and_parity_yield_no_false_payload(seed):
    chance, media, arrived = random.Random(seed), same_sizes(0), []
    for port, _, datagram in protected(media):
        damaged = bytearray(datagram)
        if chance.random() < (0.05 if port else 0.005):
            damaged[chance.choice([12, 13, 14, 15, 24, 25, 26] if port else [2, 3])] ^= (
                1 << chance.randrange(8)
            )
        arrived += [bytes(damaged)] * (chance.random() > 0.02)
    released = Receiver().feed(arrived).finish()
    assert set(released) <= set(media) and len(released) > 380


def test_frames_and_counters_through_the_pipeline():
    pipeline = Pipeline()
    sent = protected(cut(transport(flight(30)), 188))
    events = pipeline.feed_datagrams(without(sent, {20, 21, 110, 111, 120, 121}))
    result = Result([*events, *pipeline.finish()])
    result.assert_true_to_scene()
    assert len(result.frames) >= 28
    loss, decoder = pipeline.reader.rtp.jitter_buffer.loss, pipeline.reader.rtp.fec_decoder
    assert loss.as_dict() == {"lost": 6, "repaired": 2, "lost_for_good": 4}
    assert decoder.packets == sum(bool(port) for port, _, _ in sent)
    assert (decoder.matrix, decoder.matches) == ((10, 10), True)
    pipeline.reset()
    assert pipeline.reader.rtp.jitter_buffer.loss.lost == 6
    assert sum(f.count for f in result.faults if f.reason is Reason.RTP_LOSS) == 4


@pytest.mark.parametrize("spacing", [0, 1], ids=["the media port", "their own ports"])
def test_a_capture_is_repaired(tmp_path, spacing):
    sent = protected(cut(transport(flight(30)), 188))
    kept = [(port, datagram) for port, index, datagram in sent if index not in {7, 130, 131}]
    (tmp_path / "c").write_bytes(pcap([udp_over_ipv4(d, 5000 + spacing * p) for p, d in kept]))
    decoding = RecordingDecoder(Recording(tmp_path / "c"), Options())
    result = Result(event for _, event in decoding)
    assert (result.indices, result.faults) == (list(range(30)), [])
    assert (len(decoding.pipelines), decoding.recording.other_datagrams) == (1, 0)
    assert len(list(Recording(tmp_path / "c"))) == sum(not spacing * port for port, _ in kept)
