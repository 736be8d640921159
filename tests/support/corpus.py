"""The corpus of range streams from other encoders, and the values that each must decode to."""

import numpy as np

from tests.support.needs import corpus

RANGE_STREAMS = [
    "duplicate-packets.ts",
    "ffmpeg-remux.ts",
    "jmisb-columns-plane.klv",
    "jmisb-imap1.klv",
    "jmisb-imap3.klv",
    "jmisb-rows-f64.klv",
    "jmisb-set-per-section.klv",
    "joined-mid-packet.ts",
    "large-async.ts",
    "large-sync.ts",
    "nested-in-0601.ts",
    "one-bad-crc.ts",
    "one-lost-datagram.ts",
    "packets-192.m2ts",
    "rtp-reordered.pcap",
    "v3-inner-length.ts",
]


def answers(name, folder="range"):
    return np.load(corpus(folder) / f"{name.partition('.')[0]}.npz")


def assert_right(name, frames, folder="range"):
    """Checks `frames`, mappings with time_us, range and sigma, against the expected values."""
    expected = answers(name, folder)
    assert [frame["time_us"] for frame in frames] == expected["time_us"].tolist(), name
    for field in ("range", "sigma"):
        got = np.array([frame[field] for frame in frames])
        assert got.dtype == np.float32
        tolerance = float(expected[f"{field}_tolerance"])
        np.testing.assert_allclose(got, expected[field], atol=tolerance, rtol=0, err_msg=name)
