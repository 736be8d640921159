"""Writes a NITF 2.1 file with a blank image and an RSM grid that is fitted to a sensor model.

    file header
    image subheader     ends with as many of the RSM records as fit, in its IXSHD field
    image data          only a block mask, which marks every block as absent
    TRE_OVERFLOW DES    a data extension segment with the other records, if there are any

Header fields are text of fixed widths. `codecs/rsm.py` has the layouts of the records.
"""

import itertools
import math
import struct
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from rangefeed.codecs import rsm
from rangefeed.geometry.grid_fit import fit_grid
from rangefeed.geometry.ground_systems import GroundSystem, LocalFrame
from rangefeed.geometry.rsm_grid import RsmGrid
from rangefeed.geometry.rsm_sensor import Sections, quadratic_terms
from rangefeed.geometry.sensor import Floats, SensorModel

_EDITION = "rangefeed simulator"
_ROUNDING_PX = 0.0015  # what keeping three decimals can add
_UNCLASSIFIED = "U".ljust(167)  # a header's security fields: the class, and the rest blank
_DATE = "20240101000000"
_BLOCK = 1024  # pixels along each side of an image block
_SPLITS = (1, 2, 3, 4, 6, 8, 12, 16)  # the numbers of sections to try along each axis
_MAX_HEADER_RECORD_BYTES = 99_996  # IXSHDL has five digits, and counts three bytes of IXSOFL


def write_rsm(
    path: Path,
    sensor: SensorModel,
    shape: tuple[int, int],
    low: ArrayLike,
    high: ArrayLike,
    frame: GroundSystem,
    tolerance_px: float = 0.01,
    write: Callable[[Path, bytes], object] = Path.write_bytes,
) -> float:
    """Writes a file whose grid covers the box from `low` to `high` in `frame`.

    `shape` is the image's rows and columns. A grid too large for one record is cut into sections.
    Returns the grid's error, in pixels.
    """
    fit = fit_grid(sensor, low, high, frame, tolerance_px=tolerance_px)
    error = fit.error_px + _ROUNDING_PX
    pixels = fit.grid.image_points.reshape(-1, 2)
    last_pixel = np.subtract(shape, 1)
    top, left = np.clip(np.nanmin(pixels, axis=0), 0, last_pixel).astype(int).tolist()
    bottom, right = np.clip(np.nanmax(pixels, axis=0), 0, last_pixel).astype(int).tolist()
    # RSM lists the vertices with x varying fastest.
    corners = np.array(list(itertools.product([False, True], repeat=3)))[:, ::-1]
    domain = np.where(corners, fit.sensor.high, fit.sensor.low)
    identity = rsm.Identification(
        _EDITION, *_system_fields(frame), domain, shape, (top, left), (bottom, right)
    )
    sections, parts = _split(fit.grid, (top, left), (bottom - top + 1, right - left + 1))
    records = [("RSMIDA", rsm.encode_identification(identity))]
    if len(parts) > 1:
        index = rsm.SectionIndex(_EDITION, sections.polynomial, sections.counts, sections.size)
        records.append(("RSMGIA", rsm.encode_index(index)))
    for (row, column), part in zip(np.ndindex(sections.counts), parts, strict=True):
        section = (row + 1, column + 1)
        grid = rsm.SectionGrid(
            _EDITION, section, 3, part.origin, part.step, part.image_points, (error, error)
        )
        records.append(("RSMGGA", rsm.encode_grid(grid)))
    write(path, nitf_bytes(shape, records))
    return error


def _system_fields(frame: GroundSystem) -> tuple[str, Floats, Floats]:
    """Returns RSMIDA's ground system: its letter, its origin and its axes."""
    if isinstance(frame, LocalFrame):
        return "R", frame.origin, frame.rotation.T
    return "G" if frame.lowest_longitude else "H", np.full(3, np.nan), np.full((3, 3), np.nan)


def _split(
    grid: RsmGrid, corner: tuple[int, int], extent: tuple[int, int]
) -> tuple[Sections, list[RsmGrid]]:
    """Cuts the image into the fewest sections whose parts of the grid each fit one record.

    `corner` and `extent` are the image domain, in pixels. A reader picks a section by a quadratic
    polynomial, so that is fitted first. Each section then gets every cell that the polynomial may
    send to it, judging by the cell's eight corners.
    """
    shape = grid.image_points.shape[:3]
    terms = quadratic_terms(grid.origin + np.indices(shape).reshape(3, -1).T * grid.step)
    pixels = grid.image_points.reshape(-1, 2)
    known, scale = ~np.isnan(pixels[:, 0]), np.abs(terms).max(axis=0)
    # The terms differ by many orders of magnitude, so they are scaled for the solver.
    polynomial = np.linalg.lstsq(terms[known] / scale, pixels[known], rcond=1e-12)[0].T / scale
    rough = terms @ polynomial.T
    for counts in sorted(itertools.product(_SPLITS, _SPLITS), key=math.prod):
        size = (extent[0] / counts[0], extent[1] / counts[1])
        sections = Sections(counts, size, corner, polynomial)
        chosen = sections.of_pixels(rough).reshape(*shape, 2)
        cells = sliding_window_view(chosen, (2, 2, 2), axis=(0, 1, 2))
        least, most = cells.min(axis=(4, 5, 6)), cells.max(axis=(4, 5, 6))
        parts = []
        for section in np.ndindex(counts):
            used = ((least <= section) & (section <= most)).all(axis=-1)
            parts.append(_part(grid, np.argwhere(used)))
            if not rsm.grid_fits(parts[-1].image_points):
                break
        else:
            return sections, parts
    raise ValueError("the grid is too large for a NITF file; shrink the box or raise the tolerance")


def _part(grid: RsmGrid, cells: ArrayLike) -> RsmGrid:
    """Returns the part of the grid that the stencils of N × 3 `cells` reach; blank for none."""
    indices = np.asarray(cells)
    if not indices.size:
        return RsmGrid(grid.origin, grid.step, np.full((2, 2, 2, 2), np.nan))
    first, stop = np.maximum(indices.min(axis=0) - 1, 0), indices.max(axis=0) + 3
    nodes = grid.image_points[tuple(map(slice, first, stop))]
    return RsmGrid(grid.origin + first * grid.step, grid.step, nodes)


def nitf_bytes(shape: tuple[int, int], records: list[tuple[str, bytes]]) -> bytes:
    """Returns a NITF file of one blank image of `shape`, with these (tag, data) records."""
    tagged = [f"{tag:6}{len(data):05}".encode() + data for tag, data in records]
    room = sum(end <= _MAX_HEADER_RECORD_BYTES for end in itertools.accumulate(map(len, tagged)))
    held, overflow = b"".join(tagged[:room]), b"".join(tagged[room:])
    down, across = (math.ceil(size / _BLOCK) for size in shape)
    image_header = (
        # IM to NCOLS: identifiers, date, security and size.
        f"IM{'RSM':10}{_DATE}{'':97}{_UNCLASSIFIED}0{'':42}{shape[0]:08}{shape[1]:08}"
        # PVTYPE to NLUTS: one band of 8 bits, uncompressed and masked (NM).
        f"INT{'MONO':8}{'VIS':8}08R 0NM1{'M':8}N   0"
        # ISYNC to UDIDL: the blocks. Then IXSHDL, and IXSOFL, the number of the overflow DES.
        f"0B{across:04}{down:04}{_BLOCK:04}{_BLOCK:04}08001000{0:010}1.0 00000"
        + (f"{len(held) + 3:05}{bool(overflow):03}" if tagged else "00000")
    ).encode() + held
    # A mask that marks every block as absent keeps the file small for any image.
    image = struct.pack(">IHHH", 10 + 4 * down * across, 4, 0, 0) + b"\xff" * 4 * down * across
    overflow_header = f"DE{'TRE_OVERFLOW':25}01{_UNCLASSIFIED}{'IXSHD':6}0010000".encode()
    body = image_header + image + (overflow_header + overflow if overflow else b"")

    side = max(shape)
    level = 3 if side <= 2048 else 5 if side <= 8192 else 6 if side <= 65536 else 7  # CLEVEL
    start = (
        f"NITF02.10{level:02}BF01{'rangefeed':10}{_DATE}{'Simulated RSM grid':80}{_UNCLASSIFIED}"
        f"{0:011}\0\0\0{'':42}"
    )
    # The counts and lengths of the segments: one image, and perhaps one DES.
    segments = (
        f"001{len(image_header):06}{len(image):010}{0:09}"
        + (f"001{len(overflow_header):04}{len(overflow):09}" if overflow else "000")
        + f"{0:013}"
    )
    header_size = len(start) + 18 + len(segments)  # 18 for the file's and the header's lengths
    return f"{start}{header_size + len(body):012}{header_size:06}{segments}".encode() + body
