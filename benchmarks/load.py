"""Sends frames at a steady rate, cheaply enough to share two cores with the daemon under test."""

import socket
import time
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks import reference
from rangefeed.codecs import st1002, video
from rangefeed.codecs.mpegts import psi
from rangefeed.codecs.mpegts.mux import Muxer, klv_stream
from rangefeed.files.playback import DATAGRAM_BYTES
from rangefeed.simulator import metadata
from rangefeed.simulator.flight import Flight, cast_rays
from rangefeed.simulator.stream import Simulation

_UDP_SEGMENT = 103  # the socket option with which Linux cuts one write into equal datagrams
_WRITE_BYTES = 48 * DATAGRAM_BYTES
_VIDEO_PID, _VIDEO_RATE = 0x100, 30


def range_only(shape: tuple[int, int] = reference.SHAPE) -> Iterator[bytes]:
    mux = reference.muxer()
    for index in range(10**9):
        packet = reference.packet(index, shape)
        yield mux.tables() + mux.klv(reference.KLV_PID, packet, 3000 * index, True)


def with_video(
    shape: tuple[int, int], rate: int, video_bits_per_s: float, has_pose: bool = False
) -> Iterator[bytes]:
    """Yields a stream with 30 pictures and `rate` range frames a second, a picture at a time.

    With `has_pose` it has the same sets as `simulate` sends. Every frame has the same range image.
    """
    streams = (
        psi.ElementaryStream(_VIDEO_PID, psi.StreamType.H264),
        klv_stream(reference.KLV_PID, True),
    )
    mux, flight = Muxer(psi.Program(1, 0x1000, _VIDEO_PID, streams)), Flight(shape)
    # The parameter sets are real. The slices are noise, since no product decodes them.
    first = next(Simulation(flight).chunks(1))[1]
    parameter_sets = first[first.index(b"\0\0\1\x67") : first.index(b"\0\0\1\x06")]
    noise = np.random.default_rng(0).integers(4, 256, int(video_bits_per_s / 8 / _VIDEO_RATE), "u1")
    transform = flight.transform if has_pose else None
    for index in range(10**9):
        time_us, pts, is_key = reference.time_us(index), 3000 * index, index % _VIDEO_RATE == 0
        unit = b"\0\0\0\1\x09\xf0" + parameter_sets * is_key
        unit += video.encode_time_sei(video.Codec.H264, time_us)
        unit += (b"\0\0\1\x65" if is_key else b"\0\0\1\x41") + noise.tobytes()
        data = mux.tables() * (index % 3 == 0) + mux.video(_VIDEO_PID, unit, pts, None, pts)
        if index % (_VIDEO_RATE // rate) == 0:
            sets = [reference.packet(index, shape, transform=transform)]
            if has_pose:
                pose = flight.pose(index / _VIDEO_RATE)
                camera = flight.camera(pose)
                slant = float(cast_rays(camera, np.array(flight.camera_shape) / 2).distance[0])
                point = st1002.RangeSet(time_us, 3, point=st1002.SinglePoint(slant, sigma=0.25))
                sets.insert(0, metadata.pose_packet(time_us, pose, camera, slant, False))
                sets.append(st1002.encode(point))
            data += b"".join(mux.klv(reference.KLV_PID, each, pts, True) for each in sets)
        yield data


def send(
    chunks: Iterator[bytes], ports: Sequence[int], rate: float, count: int, bursts: bool = True
) -> list[float]:
    """Sends each chunk to every port, staggered over the period, and returns the times of sending.

    With `bursts`, one write holds many datagrams, which Linux can deliver to the daemon as one
    buffer. Without it, each datagram is written and delivered alone.
    """
    size, sent = _WRITE_BYTES if bursts else DATAGRAM_BYTES, []
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, DATAGRAM_BYTES)
        started = time.monotonic()
        for index in range(count):
            data = memoryview(next(chunks))
            for place, port in enumerate(ports):
                if (wait := started + (index + place / len(ports)) / rate - time.monotonic()) > 0:
                    time.sleep(wait)
                for at in range(0, len(data), size):
                    udp.sendto(data[at : at + size], ("127.0.0.1", port))
                sent.append(time.time())
    return sent
