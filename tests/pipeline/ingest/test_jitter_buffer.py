"""The RTP header, and the jitter buffer under misorder, loss, restarts and flipped bits."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rangefeed.codecs import rtp
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.pipeline.ingest.jitter_buffer import JitterBuffer


def reorder(sequences, window=4):
    jitter_buffer = JitterBuffer(window, 0.1)
    packets = [rtp.parse(rtp.encode(str(n).encode(), n, 0)) for n in sequences]
    items = [item for packet in packets for item in jitter_buffer.add(packet, 0)]
    return [
        (i.reason, i.count) if isinstance(i, Fault) else int(i)
        for i in [*items, *jitter_buffer.restart()]
    ]


def test_header_with_csrc_extension_and_padding():
    data = bytes.fromhex("b1a1 0102 00000000 0a0b0c0d 11111111 bede0001 22222222") + b"TS\0\0\3"
    assert rtp.parse(data) == (33, 0x0102, 0x0A0B0C0D, b"TS")
    assert rtp.parse(b"\x47" + bytes(187)) is None


@given(st.integers(0, 65535), st.lists(st.permutations(range(4)), min_size=1, max_size=6))
def test_order_is_restored_within_the_window_and_across_the_wrap(first, blocks):
    sent = [first + 4 * index + n for index, block in enumerate(blocks) for n in block]
    assert reorder(sent) == sorted(sent)


def test_loss_and_duplicates_are_counted():
    assert reorder([1, 2, 2, 5, 6], window=1) == [
        1,
        2,
        (Reason.RTP_LATE, 1),
        (Reason.RTP_LOSS, 2),
        5,
        6,
    ]


def test_a_restart_passes_probation_and_one_corrupt_sequence_number_fails_it():
    assert reorder([9000, 9001, 10, 11, 12]) == [9000, 9001, 10, 11, 12]
    assert reorder([1, 2, 30000, 3, 4, 5], window=1) == [1, 2, 3, 4, (Reason.RTP_LATE, 1), 5]


def test_a_long_dropout_is_counted():
    assert reorder([1, 2, 500, 501]) == [1, 2, (Reason.RTP_LOSS, 497), 500, 501]
    assert reorder([1, 2, 501, 500]) == [1, 2, (Reason.RTP_LOSS, 497), 500, 501]


def test_a_corrupt_sequence_number_does_not_displace_the_packet_that_owns_it():
    jitter_buffer = JitterBuffer(8, 0.1)
    arrivals = [(1, b"one"), (4, b"two, damaged"), (3, b"three"), (4, b"four")]
    items = [i for n, data in arrivals for i in jitter_buffer.add(rtp.RtpPacket(33, n, 1, data), 0)]
    payloads = [item for item in [*items, *jitter_buffer.restart()] if isinstance(item, bytes)]
    assert payloads == [b"one", b"three", b"four"]


def test_the_wait_is_bounded_in_time():
    jitter_buffer = JitterBuffer(64, 0.1)
    assert list(jitter_buffer.add(rtp.RtpPacket(33, 7, 1, b"x"), 5.0)) == []
    assert (list(jitter_buffer.expire(5.05)), list(jitter_buffer.expire(5.11))) == ([], [b"x"])


@pytest.mark.parametrize("bit", range(16))
@pytest.mark.parametrize("burst", [1, 7, 1000])
@pytest.mark.parametrize("damaged", [0, 1, 69, 70, 100, 256])
def test_a_bit_flip_in_a_sequence_number_costs_no_other_packet(damaged, burst, bit):
    jitter_buffer, items = JitterBuffer(64, 0.1), []
    for n in range(500):
        now = n // burst * 0.2
        items += jitter_buffer.add(rtp.RtpPacket(33, n ^ (n == damaged) << bit, 1, b"%d" % n), now)
        items += jitter_buffer.expire(now + 0.15) if (n + 1) % burst == 0 else []
    released = [int(item) for item in [*items, *jitter_buffer.restart()] if isinstance(item, bytes)]
    assert released in (list(range(500)), [n for n in range(500) if n != damaged])


def test_a_sequence_goes_on_after_a_silence_so_a_loss_there_is_counted():
    jitter_buffer = JitterBuffer(4, 0.1)
    items = [*jitter_buffer.add(rtp.RtpPacket(33, 1, 1, b"a"), 0), *jitter_buffer.restart()]
    items += [*jitter_buffer.add(rtp.RtpPacket(33, 4, 1, b"b"), 5), *jitter_buffer.restart()]
    assert (items[::2], jitter_buffer.loss.lost_for_good) == ([b"a", b"b"], 2)
