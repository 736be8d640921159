"""Times decoding a frame against stanag4609, and reading a file against PyAV's demuxer alone."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import av
import numpy as np
from stanag4609 import st1002 as stanag

import rangefeed
from benchmarks import reference
from benchmarks.timing import compare, medians
from rangefeed.codecs import klv, st1002
from rangefeed.codecs.limits import DEFAULT_LIMITS
from rangefeed.pipeline.frames.assembler import Assembler
from rangefeed.pipeline.frames.measurement import AssembledFrame
from rangefeed.pipeline.frames.strips import Images
from rangefeed.pipeline.ingest.ingested import StreamId
from rangefeed.pipeline.options import Options

_FILE_FRAMES = 100
_OPTIONS = Options()
_USERS_PROGRAM = """
import resource, statistics, sys, time, rangefeed

def one_read():
    faults, started = resource.getrusage(resource.RUSAGE_SELF).ru_minflt, time.process_time()
    frames = sum(1 for _ in rangefeed.read(sys.argv[1]))
    faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt - faults
    return 1e3 * (time.process_time() - started) / frames, faults / frames

ms, faults = map(statistics.median, zip(*(one_read() for _ in range(11))))
print(f"rangefeed.read in a plain process, a frame: {ms:.3f} ms, {faults:.0f} page faults")
"""


def ours(packet: bytes) -> Images:
    """Checks a packet's CRC, and decodes it to its range and sigma images."""
    assert st1002.check_crc(memoryview(packet)) is None
    range_set = st1002.decode(klv.packet_value(packet))
    (frame,) = Assembler(StreamId(), _OPTIONS, DEFAULT_LIMITS, True).add(
        range_set, len(packet), 0.0
    )
    assert isinstance(frame, AssembledFrame)
    return frame.images.run()


def theirs(packet: bytes) -> list[tuple[object, ...]]:
    sections = stanag.decode_range_image_local_set(packet).sections
    return [stanag.reverse_range_plane(section.range_values, section.plane) for section in sections]


def against_stanag4609() -> None:
    packet = reference.packet_with_inner_lengths()
    values = [v if isinstance(v, float) else np.nan for strip in theirs(packet) for v in strip]
    np.testing.assert_allclose(ours(packet)[0].ravel(), values, atol=1e-3)
    rounds = [
        medians(lambda: ours(packet), rounds=300) + medians(lambda: theirs(packet), rounds=1)
        for _ in range(3)
    ]
    ours_s, theirs_s = map(statistics.median, zip(*rounds, strict=True))
    compare(f"CRC, arrays and plane ({len(packet) // 1000} kB)", ours_s, "stanag4609", theirs_s)


def against_pyav() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reference.ts")
        path.write_bytes(reference.transport(_FILE_FRAMES))

        def read() -> None:
            assert sum(1 for _ in rangefeed.read(path)) == _FILE_FRAMES

        def demux() -> None:
            with av.open(path) as container:
                size = sum(packet.size for packet in container.demux())
            assert size > _FILE_FRAMES * 780_000

        read_s, demux_s = (s / _FILE_FRAMES for s in medians(read, demux, rounds=11))
        compare("rangefeed.read, a frame", read_s, "PyAV's demux alone", demux_s)
        plain = {name: value for name, value in os.environ.items() if "MALLOC_" not in name}
        subprocess.run([sys.executable, "-c", _USERS_PROGRAM, path], env=plain, check=True)


def main() -> None:
    against_stanag4609()
    against_pyav()
