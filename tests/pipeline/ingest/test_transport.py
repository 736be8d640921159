"""What real transport streams do, and that none of it changes the frames."""

import subprocess

import av
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from rangefeed.codecs import rtp, st1002, st1303
from rangefeed.codecs.faults import Reason
from rangefeed.codecs.mpegts import pes, psi
from rangefeed.codecs.mpegts.mux import Muxer, klv_stream
from rangefeed.pipeline.ingest.ingested import KlvPacket, VideoFrame
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support.needs import program
from tests.support.streams import PID, Result, cut, flight, muxer, range_set, run, transport

SETS = flight(4)
LARGE = flight(2, (200, 240))
STREAM = transport(SETS)


def assert_whole(data, count=4, faults=()):
    result = run(data)
    assert (result.indices, set(result.reasons)) == (list(range(count)), set(faults))
    result.assert_true_to_scene()


def ingested(data, kind):
    reader = Pipeline().reader
    return [item for item in (*reader.feed_bytes(data), *reader.finish()) if isinstance(item, kind)]


@pytest.mark.parametrize("synchronous", [True, False])
def test_klv_spans_pes_packets(synchronous):
    assert len(LARGE[0]) > 2 * 65536
    assert_whole(transport(LARGE, synchronous), 2)


@pytest.mark.parametrize("synchronous", [True, False])
@pytest.mark.parametrize("size", [7, 500, 20_000])
def test_pes_packets_need_not_line_up_with_klv(synchronous, size):
    mux = muxer(synchronous=synchronous)
    assert_whole(
        mux.tables()
        + b"".join(mux.klv(PID, piece, 0, synchronous) for piece in cut(b"".join(SETS), size))
    )


def test_a_cell_may_span_pes_packets():
    mux = muxer()
    pieces = [
        piece for packet in SETS for piece in cut(pes.encode_cell(0, 0, packet, True, True), 999)
    ]
    assert_whole(
        mux.tables() + b"".join(mux.unit(PID, pes.encode(0xFC, piece, 0)) for piece in pieces)
    )


def test_several_cells_in_one_pes_packet():
    mux = muxer()
    cells = b"".join(
        pes.encode_cell(0, n, piece, True, True) for n, piece in enumerate(cut(b"".join(SETS), 181))
    )
    assert_whole(mux.tables() + mux.unit(PID, pes.encode(0xFC, cells, 0)))


@pytest.mark.parametrize("stream_type", [0x06, 0x15, 0x1B, 0x80, None])
@pytest.mark.parametrize("stream_id", [0xBD, 0xFC])
@pytest.mark.parametrize("cells", [True, False])
def test_klv_is_found_whatever_the_stream_type_and_stream_id_say(stream_type, stream_id, cells):
    mux = Muxer(psi.Program(1, 0x1000, PID, (psi.ElementaryStream(PID, stream_type or 0),)))
    payloads = [pes.encode_cell(0, 0, s, True, True) if cells else s for s in SETS]
    units = [mux.unit(PID, pes.encode(stream_id, payload, 0)) for payload in payloads]
    assert_whole((mux.tables() if stream_type else b"") + b"".join(units))


@pytest.mark.parametrize("length", [0, 100])
def test_a_pes_length_may_be_unbounded_or_wrong(length):
    mux, units = muxer(), [pes.encode(0xBD, packet) for packet in SETS]
    assert_whole(
        b"".join(mux.unit(PID, unit[:4] + length.to_bytes(2) + unit[6:]) for unit in units)
    )


def test_programs_pids_and_services_are_separate_range_streams():
    programs = [psi.Program(n, 0x1000 + n, 0x1FFF, (klv_stream(0x100 + n, True),)) for n in (1, 2)]
    mux, data = Muxer(*programs), b""
    for piece in cut(SETS[0], 700):
        for pid, service in ((0x101, 0), (0x101, 9), (0x102, 0)):
            data += mux.klv(pid, piece, 0, True, service)
    result = run(data)
    assert ([frame.pid for frame in result.frames], result.faults) == ([0x101, 0x101, 0x102], [])
    result.assert_true_to_scene()


def test_a_long_pmt_and_a_changed_one_are_followed():
    streams = tuple(psi.ElementaryStream(0x200 + n, 0x03, bytes(20)) for n in range(30))
    mux, pipeline = (
        Muxer(psi.Program(1, 0x1000, PID, (*streams, klv_stream(PID, False)))),
        Pipeline(),
    )
    data = mux.tables() + mux.klv(PID, SETS[0], None, False)
    mux.programs = [psi.Program(1, 0x1000, PID, (klv_stream(PID, True), klv_stream(0x102, False)))]
    first = Result(pipeline.feed_bytes(data))
    assert len(pipeline.reader.transport.tables.programs[1].streams) == 31
    then = Result(
        pipeline.feed_bytes(
            mux.tables(1) + mux.klv(PID, SETS[1], 0, True) + mux.klv(0x102, SETS[2], None, False)
        )
    )
    assert (first.indices, then.indices, then.faults) == ([0], [1, 2], [])
    assert list(pipeline.reader.transport.tables.programs.values()) == mux.programs


def test_asynchronous_klv_takes_the_latest_video_pts():
    mux = Muxer(
        psi.Program(1, 0x1000, 0x100, (psi.ElementaryStream(0x100, 0x1B), klv_stream(PID, False)))
    )
    picture = mux.video(
        0x100, b"\0\0\0\1\x09\xf0\0\0\1\x41" + bytes(range(1, 200)), 2**33 - 5, None, 0
    )
    assert (
        ingested(mux.tables() + picture + mux.klv(PID, SETS[0], None, False), KlvPacket)[0].pts
        == 2**33 - 5
    )


def test_audio_in_a_private_stream_is_no_fault():
    noise = np.random.default_rng(0).bytes(3000)
    assert_whole(muxer().unit(0x300, pes.encode(0xBD, noise, 0)) + STREAM)


@pytest.mark.parametrize(
    ("before", "after"), [(bytes(4), b""), (b"\x47\x47\x00\x10", b""), (b"", bytes(16))]
)
def test_192_and_204_byte_packets(before, after):
    assert_whole(b"".join(before + packet + after for packet in cut(STREAM, 188)))


@pytest.mark.parametrize("size", [188, 1316])
def test_duplicate_packets_and_datagrams_lose_nothing(size):
    assert_whole(
        [copy for piece in cut(STREAM, size) for copy in (piece, piece)],
        faults=[Reason.TS_DUPLICATE],
    )


def test_flat_data_that_looks_like_sync_bytes_or_duplicates():
    flat = st1002.encode_section(
        (1, 1), st1303.encode_floats(np.full((60, 60), 0x47101010, ">u4").view(">f4"), 4)
    )
    data = transport([range_set([flat], time_us) for time_us in (1, 2, 3)])
    assert [frame.time_us for frame in run(cut(data)).frames] == [1, 2, 3]
    assert [frame.time_us for frame in run(cut(data[5001:])).frames] == [2, 3]
    assert len(run(cut(b"".join(range_set([flat], n) for n in (1, 2, 3)))).frames) == 3


@pytest.mark.parametrize("wrap", [transport, b"".join], ids=["ts", "bare"])
@pytest.mark.parametrize("skip", [1, 100, 400, 1000, 2000])
def test_joining_in_mid_stream(wrap, skip):
    assert run(cut(wrap(SETS)[skip:])).indices[-3:] == [1, 2, 3]


def test_sixteen_lost_packets_escape_the_continuity_counter_but_not_the_crc():
    packets = cut(transport(LARGE), 188)
    result = run(b"".join(packets[:100] + packets[116:]))
    assert result.indices == [1]
    assert Reason.CONTINUITY not in result.reasons


def test_a_loss_spares_the_other_sets_of_its_pes_packet():
    mux = muxer()
    packets = cut(mux.tables() + mux.klv(PID, b"".join(SETS), 0, True), 188)
    assert run(b"".join(packets[:20] + packets[21:])).indices == [0, 2, 3]


def in_rtp(data):
    return [rtp.encode(piece, 65530 + n, 0) for n, piece in enumerate(cut(data))]


ENCAPSULATIONS = {
    "ts": lambda sets: cut(transport(sets)),
    "bare": lambda sets: cut(b"".join(sets)),
    "ts in rtp": lambda sets: in_rtp(transport(sets)),
    "bare in rtp": lambda sets: [b"\x80\x60" + d[2:] for d in in_rtp(b"".join(sets))],
}


@pytest.mark.parametrize("first", ENCAPSULATIONS)
@pytest.mark.parametrize("second", ENCAPSULATIONS)
def test_a_sender_restarts_with_any_encapsulation(first, second):
    pipeline, events = Pipeline(), []
    for now, datagrams in (
        (0, ENCAPSULATIONS[first](SETS)[:-1]),
        (5, ENCAPSULATIONS[second](SETS)),
    ):
        events += [
            event for datagram in datagrams for event in pipeline.feed_datagrams([datagram], now)
        ]
        events += pipeline.tick(now + 2)
    assert Result(events).indices == [0, 1, 2, 0, 1, 2, 3]


def test_a_frame_leaves_with_its_last_byte():
    assert Result(Pipeline().feed_datagrams(cut(transport(SETS[:1])))).indices == [0]


def test_a_stream_of_three_packets_is_read_after_a_short_silence():
    pipeline = Pipeline()
    events = [
        *pipeline.feed_datagrams([transport(flight(1, (2, 2), strips=1))], 1.0),
        *pipeline.tick(1.3),
    ]
    assert Result(events).indices == [0]


@given(
    st.sampled_from(["sync", "async", "192", "bare", "damaged"]),
    st.lists(st.integers(1, 3000), min_size=1, max_size=6),
)
@example("bare", [182])  # two datagrams of the first set look like RTP in sequence
def test_frames_never_depend_on_how_the_bytes_were_cut(form, sizes):
    data = {
        "sync": STREAM,
        "async": transport(SETS, False),
        "192": b"".join(bytes(4) + packet for packet in cut(STREAM, 188)),
        "bare": b"".join(SETS),
        "damaged": STREAM[77:4000] + STREAM[4100:],
    }[form]
    ends = np.cumsum(np.resize([*sizes, 97], len(data))).tolist()
    pieces = [
        data[start:end] for start, end in zip([0, *ends], ends, strict=False) if start < len(data)
    ]
    result = run(pieces)
    assert result.indices == run(data).indices == ([0, 2, 3] if form == "damaged" else [0, 1, 2, 3])
    result.assert_true_to_scene()


@pytest.mark.parametrize("remux", [None, [], ["-muxrate", "20M"]], ids=str)
def test_ffmpeg_demuxes_the_same_bytes_and_time_stamps(tmp_path, remux):
    simulation = Simulation(Flight((160, 200), (48, 64)), b_frames=2)
    path = tmp_path / "ours.ts"
    path.write_bytes(b"".join(data for _, data in simulation.chunks(5)))
    if remux is not None:
        command = [program("ffmpeg"), "-v", "error", "-i", path, "-map", "0", "-c", "copy", *remux]
        subprocess.run([*command, "-f", "mpegts", path := tmp_path / "theirs.ts"], check=True)
    with av.open(path) as container:
        packets = [(p.stream.type, p.pts, bytes(p)) for p in container.demux() if p.size]
    ours = ingested(path.read_bytes(), KlvPacket)
    sent = b"".join(packet for frame in range(5) for packet in simulation.klv_packets(frame))
    assert b"".join(packet.data for packet in ours) == sent
    assert b"".join(data for kind, _, data in packets if kind != "video") == sent
    assert {packet.pts for packet in ours} == {pts for kind, pts, _ in packets if kind != "video"}
    pictures = ingested(path.read_bytes(), VideoFrame)
    assert [picture.pts for picture in pictures] == [
        pts for kind, pts, _ in packets if kind == "video"
    ]
