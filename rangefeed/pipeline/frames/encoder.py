"""Encodes a range image as ST 1002 packets: the reverse of `assembler.py` and `strips.py`.

1. The image is cut into strips (ST 1002.2 §6.4), here of nearly equal size.
2. A plane is fitted to each strip's ranges, and subtracted from them (§7.1).
3. The residuals are mapped to integers between their own minimum and maximum, in the fewest bytes
   that keep the precision asked for (§6.4.1.2, Notes B and C).
4. The uncertainties are mapped likewise, with no plane. Their minimum is zero, the lowest that
   ST 1002.1-14 allows.
5. The sections go into one set, or into a set each.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs import st1002, st1201, st1202, st1303
from rangefeed.geometry import plane


@dataclass(frozen=True, slots=True)
class Encoding:
    """The choices that ST 1002 leaves to a producer."""

    strips: int = 8
    vertical: bool = False
    planar_fit: bool = True
    range_precision_m: float = 0.01  # the coarsest IMAP step allowed
    sigma_precision_m: float = 0.02
    set_per_strip: bool = False  # a packet for each strip, so that a loss costs only that strip
    version: int = 2
    inner_lengths: bool = False  # a second length before each array, for the stanag4609 library


def encode_array(values: NDArray[Any], precision: float, from_zero: bool = False) -> bytes:
    """Returns an ST 1303 IMAP array with the values' own bounds and a step within `precision`."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    low = 0.0 if from_zero else low
    high += precision  # room for the added half step; also, some readers refuse equal bounds
    length = st1201.length_for(low, high, precision)
    # IMAP rounds down, so values would be half a step short on average. This rounds to the nearest.
    half_step = np.float64(st1201.Imap.between(low, high, length).step / 2)
    return st1303.encode_imap(values + half_step, low, high, length)


def section_packs(
    ranges: NDArray[Any], sigma: NDArray[Any] | None, encoding: Encoding
) -> Iterator[bytes]:
    """Yields the section pack of each strip, from the top or the left."""
    axis = int(encoding.vertical)
    sigmas = None if sigma is None else np.array_split(sigma, encoding.strips, axis)
    for index, strip in enumerate(np.array_split(ranges, encoding.strips, axis)):
        terms = plane.fit(strip) if encoding.planar_fit else None
        residuals = plane.subtract(strip, terms) if terms else strip
        yield st1002.encode_section(
            (index + 1, 1) if encoding.vertical else (1, index + 1),
            encode_array(residuals, encoding.range_precision_m),
            encode_array(sigmas[index], encoding.sigma_precision_m, True) if sigmas else b"",
            terms or (),
            encoding.inner_lengths,
        )


def encode_frame(
    time_us: int,
    ranges: NDArray[Any],
    sigma: NDArray[Any] | None = None,
    encoding: Encoding = Encoding(),
    kind: st1002.RangeKind = "perspective",
    transform: NDArray[np.float64] | None = None,
    measured: bool | None = True,
) -> list[bytes]:
    """Returns a frame's KLV packets.

    `transform` is the homography onto the collaborative image, and `measured` is False for ranges
    that were computed and not measured by a range sensor.
    """
    header = st1002.RangeSet(
        time_us,
        encoding.version,
        kind,
        measured,
        planar_fit=encoding.planar_fit,
        grid=(encoding.strips, 1) if encoding.vertical else (1, encoding.strips),
        transformation=None if transform is None else st1202.Transformation.from_matrix(transform),
    )
    packs = list(section_packs(ranges, sigma, encoding))
    groups = [[pack] for pack in packs] if encoding.set_per_strip else [packs]
    return [st1002.encode(header, group) for group in groups]
