import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rangefeed.codecs import klv, st1002
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.splitter import KlvSplitter
from rangefeed.pipeline.ingest import checksums
from tests.support.streams import cut, flight

A, B, C = flight(3, (4, 4), strips=1)
UNKNOWN = bytes.fromhex("060e2b34020b01010e01030306000000 03 010203")


def split(pieces, checks=None):
    splitter = KlvSplitter(checks or checksums.checks(), 2**20)
    items = [item for piece in pieces for item in splitter.feed(piece, starts_unit=True)]
    items += splitter.abandon()
    faults = [item.reason for item in items if isinstance(item, Fault)]
    return [bytes(item) for item in items if not isinstance(item, Fault)], faults


def with_length(packet, length):
    return packet[:16] + klv.encode_length(length) + klv.packet_value(packet)


def test_garbage_between_packets_is_reported_and_stuffing_is_not():
    assert split([b"junk" + A + b"\xff" * 9 + B + UNKNOWN + C]) == (
        [A, B, UNKNOWN, C],
        [Reason.KLV_SYNC],
    )


def test_a_packet_cut_short_loses_only_itself():
    assert split([A[:50] + B + C]) == ([B, C], [Reason.CRC])


def test_a_false_length_gives_back_what_it_swallowed():
    assert split([with_length(A, 500_000) + B + C]) == ([B, C], [Reason.TRUNCATED])
    assert split([with_length(UNKNOWN, 40) + B + C]) == ([B, C], [Reason.KLV_SYNC])


def test_a_valid_packet_at_a_unit_start_ends_the_wait_at_once():
    splitter = KlvSplitter(checksums.checks(), 2**20)
    assert list(splitter.feed(with_length(A, 500_000), True)) == []
    assert list(splitter.feed(B[:30], True)) == []
    assert bytes(list(splitter.feed(B[30:], True))[-1]) == B


def test_an_oversize_length_is_refused_without_waiting():
    assert split([with_length(A, 2**40) + B]) == ([B], [Reason.LIMIT])


def test_a_key_inside_a_valid_packet_is_only_data():
    packet = klv.encode_crc_packet(st1002.KEY, klv.encode_item(99, A[:-1] + b"x"), 21)
    at = packet.index(st1002.KEY, 1)
    assert split([packet[:at], packet[at:]]) == ([packet], [])


def test_the_registry_version_in_a_key_is_ignored():
    packet = klv.encode_crc_packet(st1002.KEY[:7] + b"\x05" + st1002.KEY[8:], b"", 21)
    assert split([packet[:-1] + b"?"]) == ([], [Reason.CRC])


def test_nested_false_lengths_cost_linear_work():
    checked = []
    checks = {st1002.KEY: lambda packet: checked.append(len(packet)) or Fault(Reason.CRC, "")}
    data = (st1002.KEY + klv.encode_length(100_000)) * 20_000
    split(cut(data), checks)
    assert len(data) / 2 < sum(checked) < 10 * len(data)


@given(
    st.lists(
        st.sampled_from([A, B, C, UNKNOWN, A[:40], B[9:], b"\x06\x0e", with_length(C, 900)]),
        max_size=8,
    ),
    st.integers(0, 99),
)
def test_packets_do_not_depend_on_the_cuts(parts, seed):
    data = b"".join(parts)
    cuts = np.sort(np.random.default_rng(seed).integers(0, len(data) + 1, 12)).tolist()
    pieces = [data[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
    packets, _ = split(pieces)
    assert packets == split([data])[0]
    assert [p for p in packets if p in (A, B, C)] == [p for p in parts if p in (A, B, C)]
