"""Times the cloud against decoding, and the summary, `packed` and `aligned` against libraries."""

import zlib

import cv2
import numpy as np

from benchmarks import decode, reference
from benchmarks.timing import compare, medians
from rangefeed import RangeFrame
from rangefeed.geometry import cloud, projective
from rangefeed.pipeline.align import alignment
from rangefeed.products import packed, summary
from rangefeed.simulator.flight import Flight

_VIDEO_SHAPE = (1080, 1920)
_STEP = 1 / 128


def main() -> None:
    packet, flight = reference.packet(), Flight(reference.SHAPE, _VIDEO_SHAPE)
    camera, matrix = flight.camera(flight.pose(0)), flight.transform
    ranges, sigma = decode.ours(packet)
    frame = RangeFrame(time_us=0, range=ranges, sigma=sigma, kind="perspective")
    cloud_s, decode_s = medians(
        lambda: cloud.to_enu(frame.range, matrix, camera, is_depth=False),
        lambda: decode.ours(packet),
        rounds=300,
    )
    compare("cloud", cloud_s, "its decode", decode_s)

    summary_s, median_s = medians(
        lambda: summary.summarise(frame.range), lambda: np.nanmedian(frame.range), rounds=100
    )
    compare("summary", summary_s, "numpy's nanmedian", median_s)

    pack_s, zlib_s = medians(
        lambda: packed.pack(frame.range, _STEP), lambda: zlib.compress(frame.range, 1), rounds=30
    )
    ours_x, zlib_x = (
        frame.range.nbytes / len(data)
        for data in (packed.pack(frame.range, _STEP).data, zlib.compress(frame.range, 1))
    )
    compare(f"packed, {ours_x:.1f} times smaller", pack_s, f"zlib, {zlib_x:.1f} times", zlib_s)

    for scale in (None, 1):

        def ours(scale: int | None = scale) -> alignment.Aligned:
            return alignment.align(frame, matrix, _VIDEO_SHAPE, scale, 2**24)

        grid = ours().grid
        forwards = projective.swap_axes(np.linalg.inv(grid.to_parent) @ matrix)

        def theirs(forwards: np.ndarray = forwards, size: tuple = grid.shape[::-1]) -> list:
            return [
                cv2.warpPerspective(image, forwards, size, flags=cv2.INTER_NEAREST)
                for image in (frame.range, frame.sigma)
            ]

        ours_s, theirs_s = medians(ours, theirs, rounds=200)
        compare("aligned to {}x{}".format(*grid.shape), ours_s, "warpPerspective", theirs_s)
