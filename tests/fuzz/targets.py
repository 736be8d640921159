"""The fuzz targets, one for each parser, and the seed inputs from which fuzzing starts.

A target must not raise or warn on any bytes. Where a checksum guards a parser, the target writes a
valid one, so that mutated input still reaches the parser.
"""

import contextlib
import io
import struct
import warnings
import zlib

import numpy as np

from rangefeed.codecs import (
    eg0104,
    ip,
    klv,
    pcap,
    rsm,
    rtp,
    st0102,
    st0601,
    st1002,
    st1107,
    st1303,
    st1601,
    video,
)
from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.limits import Limits
from rangefeed.files import playback
from rangefeed.pipeline.frames.encoder import Encoding
from rangefeed.pipeline.ingest.depacketizer import RtpDepacketizer
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products import packed
from rangefeed.products.maker import NAMES, Product, ProductMaker
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.codecs import test_captures, test_rsm
from tests.support import streams
from tests.support.peers import parse
from tests.support.poses import METRIC

LIMITS = Limits(packet_bytes=2**16, pixels=2**12, sections=64, patches=64)
SEPARATOR = b"\x5a\xa5\x5a\xa5"
SIMULATION = Simulation(Flight((4, 4), (16, 16)), Encoding(2), has_pose_error=True)
POSE, RANGE, POINT = SIMULATION.klv_packets(0)
KEYS = [st0601.KEY, st1107.KEY, eg0104.KEY, st1601.KEY, st0102.KEY, st1002.KEY]
CAMERA = {"kind": "frame", "horizontal_fov_deg": 40, "lever_arm": (0, 1, 0)}
SCANNER = {"kind": "line_scanner", "line_period": 0.01, "columns": 99, "focal_px": 50, "lag_s": 0}
OPTIONS = [
    Options(video_size=(16, 16)),
    Options(pose="first", accept_value_crc=True),
    Options(video_size=(16, 16), collaborative=CAMERA),
    Options(video_size=(16, 16), collaborative=SCANNER),
]


def sealed(key, value):
    """Returns a KLV packet of `value`, with a valid checksum or CRC if its set has one."""
    if key == st0601.KEY:
        covered = key + klv.encode_length(len(value) + 4) + value + b"\x01\x02"
        return covered + st0601.checksum(covered).to_bytes(2)
    if key in (st1002.KEY, st1107.KEY):
        return klv.encode_crc_packet(key, value, 21 if key == st1002.KEY else 45)
    return key + klv.encode_value(value)


def unsealed(packet):
    """Returns a packet's value without its last item, the checksum or CRC."""
    return bytes(klv.packet_value(packet)[:-4])


def publish(pieces, options=OPTIONS[0], wanted=set(NAMES) - {"preview"}):
    pipeline = Pipeline("fuzz", options, LIMITS, locates_frames=True)
    pipeline.keep_key_frames(True)
    maker = ProductMaker(pipeline, wanted)

    def events():
        for count, piece in enumerate(pieces):
            yield from pipeline.feed_datagrams([piece], count * 0.3)
            yield from pipeline.tick(count * 0.3 + len(piece) % 7 * 0.25)
        yield from pipeline.finish()

    with warnings.catch_warnings(action="error"):
        for event in events():
            for product in maker.make(event):
                if isinstance(product, Product):
                    parse(f"/{product.name}", product.encode())


def transport(data):
    publish([data])
    list(playback.timed_datagrams([data]))


def datagrams(data):
    publish(data.split(SEPARATOR), wanted={"frame"})


def range_sets(data):
    sets = [sealed(st1002.KEY, value) for value in data.split(SEPARATOR)]
    publish([POSE, *sets], OPTIONS[len(data) % 3], NAMES)


def metadata(data):
    sets = [sealed(KEYS[part[0] % len(KEYS)], part[1:]) for part in data.split(SEPARATOR) if part]
    publish([*sets, RANGE, POINT], OPTIONS[len(data) % len(OPTIONS)])


def arrays(data):
    with contextlib.suppress(DecodeError), warnings.catch_warnings(action="error"):
        array = st1303.parse(data, LIMITS)
        assert (array.floats() if array.holds_floats else array.integers()).shape == array.shape


def packed_images(data):
    image = np.frombuffer(data[: len(data) // 12 * 12], np.float32).reshape(-1, 3)
    if image.size:
        made = packed.pack(image, 2.0 ** (data[0] - 128))
        with np.errstate(invalid="ignore"):  # signalling NaNs
            np.testing.assert_allclose(packed.unpack(made), image.astype(float), 0, made.max_error)
    with contextlib.suppress(DecodeError), warnings.catch_warnings(action="error"):
        packed.unpack(packed.Packed(2, 3, 0.5, True, zlib.compress(data)))


def pictures(data):
    video.sniff(data)
    for codec in video.Codec:
        video.scan(codec, data)


def captures(data):
    udp = ip.UdpReader()
    with contextlib.suppress(DecodeError):
        if pcap.is_capture(data):
            for _, link_type, frame in pcap.records(data[:4], io.BytesIO(data[4:]).read):
                udp.feed(link_type, frame)


def parity(data):
    """Fuzzes FEC. Each four bytes choose a media or parity datagram, its number and its delay."""
    depacketizer, now = RtpDepacketizer(4, 0.1), 0.0
    for kind, high, low, shape in zip(*[iter(data)] * 4, strict=False):
        number = (high >> 6) * (high << 8) + low
        datagram = rtp.encode(b"G" * (kind & 1), number, 0, ssrc=kind >> 7)
        if kind & 2:
            fields = bytes([0, 0, 0x80, *bytes(7), kind & 0x40, shape & 3, shape >> 5, 0])
            datagram = b"\x80\x60" + bytes(10) + datagram[2:4] + fields + b"\0"
        now += (kind >> 2 & 3) ** 3 / 20
        list(depacketizer.feed(depacketizer.separate_media([datagram], False, now), now))
        list(
            depacketizer.jitter_buffer.restart()
            if kind & 0x30 == 0x30
            else depacketizer.jitter_buffer.expire(now)
        )


def rsm_records(data):
    for decode in (rsm.decode_identification, rsm.decode_index, rsm.decode_grid):
        with contextlib.suppress(DecodeError), warnings.catch_warnings(action="error"):
            decode(data)


def _predator_set():
    key = bytes.fromhex("060e2b3401010103")
    numbers = (name for name, field in eg0104.FIELDS.items() if field.unit)
    items = [key + name.to_bytes(8) + b"\x08" + struct.pack(">d", 45) for name in numbers]
    return b"".join(
        [key + bytes.fromhex("0702010101050000 08") + SIMULATION.start_us.to_bytes(8), *items]
    )


def seeds():
    ts = b"".join(data for _, data in SIMULATION.chunks(2))
    small = streams.flight(2, (4, 4), strips=2, set_per_strip=True)
    values = np.arange(6.0).reshape(2, 3)
    array_seeds = [
        st1303.encode_floats(values, 4),
        *(st1303.encode_imap(values, -1, 9, size) for size in (1, 2, 3, 8)),
        st1303.encode_bits(values),
        st1303.encode_oids(values * 99),
        st1303.encode_patches((2, 3), bytes(4), [(b"\x44\0\0\0", (0, 1), (2, 1))]),
    ]
    metric = st1107.encode({**METRIC, "time_us": SIMULATION.start_us, "radial_1": 1e-5})
    poses = [b"\0" + unsealed(SIMULATION.klv_packets(frame)[0]) for frame in (0, 1)]
    (registration,) = st0601.decode(klv.packet_value(POSE)).amendments[0].registrations
    frames = [
        streams.udp_over_ipv4(b"G" * 30),
        streams.ipv4(bytes(16), 0x2000),
        test_captures.ipv6(bytes(24), 44),
    ]
    return {
        transport: [ts, streams.transport(small, False), b"".join(small)],
        datagrams: [
            SEPARATOR.join(
                rtp.encode(piece, n, 0)
                for n, piece in enumerate(streams.cut(streams.transport(small), 376))
            ),
            SEPARATOR.join(small),
        ],
        range_sets: [
            unsealed(RANGE),
            unsealed(POINT),
            SEPARATOR.join(map(unsealed, small)),
            *(
                unsealed(
                    streams.range_set(
                        [st1002.encode_section((1, 1), a, a, (1, 2, 700))], SIMULATION.start_us
                    )
                )
                for a in array_seeds
            ),
        ],
        metadata: [
            SEPARATOR.join(poses),
            b"\1" + unsealed(metric),
            b"\2" + _predator_set(),
            SEPARATOR.join([poses[0], b"\3" + bytes(registration)]),
            b"\4" + st0102.encode_items(st0102.Marking("SECRET", "USA", releasable_to="GBR")),
        ],
        arrays: array_seeds,
        packed_images: [
            streams.scene(shape=(4, 3)).astype("f4").tobytes(),
            b"\0\xfe\xff" * 2 + bytes(8),
        ],
        pictures: [
            ts[376 + 26 : 376 + 188],
            b"\0\0\1\x42\1\1\1\x60\0\0\3\0\x90\0\0\3\0\0\3\0\x1e\xa0\x14\x20\x79\x65"
            + video.encode_time_sei(video.Codec.H265, 1),
            b"\0\0\1\xb3\x16\x80\xf0\x13\0\0\1\0\0\x0f\0\0\1\1",
        ],
        captures: [streams.pcap(frames), test_captures.pcapng(frames, "<")],
        parity: [bytes(n for at in range(40) for n in (at % 4 // 3 * 0x42, 0, at, 0x81))],
        rsm_records: [test_rsm.GRID, test_rsm.IDENTIFICATION, test_rsm.INDEX],
    }


SEEDS = seeds()
TARGETS = {target.__name__: target for target in SEEDS}
