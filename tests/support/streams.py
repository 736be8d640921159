"""Small streams with known contents, and ways to run them through the pipeline."""

import socket
import struct

import numpy as np

from rangefeed.codecs import st1002, st1303
from rangefeed.codecs.faults import Fault
from rangefeed.codecs.mpegts import psi
from rangefeed.codecs.mpegts.mux import Muxer, klv_stream
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.frames.encoder import Encoding, encode_frame
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline

T0 = 1_700_000_000_000_000
PID = 0x101
PRECISION = 0.01


def time_of(index):
    return T0 + 100_000 * index


def scene(index=0, shape=(24, 32)):
    rows, columns = np.indices(shape)
    ranges = 1500 + 7 * index + 3.0 * rows - 0.5 * columns
    ranges += np.random.default_rng(index).uniform(-20, 20, shape)
    ranges[shape[0] // 2, shape[1] // 3] = np.nan
    return ranges


def frame_sets(index=0, shape=(24, 32), transform=None, **encoding):
    sigma = np.full(shape, 0.5)
    encoding = Encoding(**{"strips": 4, "range_precision_m": PRECISION, **encoding})
    return encode_frame(time_of(index), scene(index, shape), sigma, encoding, transform=transform)


def range_set(packs, time_us=T0, **header):
    return st1002.encode(st1002.RangeSet(time_us, **{"version": 1, **header}), packs)


def pack(number, values, sigma=b"", plane=()):
    return st1002.encode_section(number, st1303.encode_floats(values), sigma, plane)


def muxer(*pids, synchronous=True):
    streams = tuple(klv_stream(pid, synchronous) for pid in pids or [PID])
    return Muxer(psi.Program(1, 0x1000, 0x1FFF, streams))


def transport(packets, synchronous=True):
    mux = muxer(synchronous=synchronous)
    return b"".join(
        mux.tables() + mux.klv(PID, packet, 9000 * index if synchronous else None, synchronous)
        for index, packet in enumerate(packets)
    )


def flight(count, shape=(24, 32), first=0, **encoding):
    return [s for i in range(first, first + count) for s in frame_sets(i, shape, **encoding)]


def cut(data, size=1316):
    return [data[at : at + size] for at in range(0, len(data), size)]


class Result:
    def __init__(self, events):
        self.events = list(events)
        self.frames = [event.image for event in self.of(Frame)]
        self.faults = self.of(Fault)
        self.reasons = [fault.reason for fault in self.faults]
        self.indices = [(frame.time_us - T0) // 100_000 for frame in self.frames]

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def assert_true_to_scene(self):
        for index, frame in zip(self.indices, self.frames, strict=True):
            expected = scene(index, frame.range.shape)
            if frame.missing_sections:
                expected[np.isnan(frame.range)] = np.nan
            np.testing.assert_allclose(frame.range, expected, atol=PRECISION, rtol=0)


def run(data, limits=None, **options):
    """Runs `data` through a pipeline: bytes as a file, and a list as one datagram at a time."""
    pipeline = Pipeline("test", Options(**options), *filter(None, [limits]))
    if isinstance(data, bytes):
        events = list(pipeline.feed_bytes(data))
    else:
        events = [event for datagram in data for event in pipeline.feed_datagrams([datagram])]
    return Result([*events, *pipeline.finish()])


def udp_over_ipv4(payload, port=5000):
    udp = struct.pack(">HHHH", 1234, port, 8 + len(payload), 0) + payload
    return ipv4(udp)


def ipv4(data, fragment=0):
    header = struct.pack(">BBHHHBBH", 0x45, 0, 20 + len(data), 7, fragment, 64, 17, 0)
    return header + socket.inet_aton("192.0.2.1") + socket.inet_aton("239.1.1.1") + data


def pcap(frames, link_type=101, order="<"):
    records = (
        struct.pack(order + "IIII", 100, 1000 * index % 10**6, len(frame), len(frame)) + frame
        for index, frame in enumerate(frames)
    )
    return struct.pack(order + "IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type) + b"".join(
        records
    )
