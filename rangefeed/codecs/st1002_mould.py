"""A short cut for ST 1002 section packs that are built like one already parsed.

A producer's packs differ only in their numbers, IMAP bounds, codes and plane. If every other byte
is the same, parsing would take the same path, so those fields are read from their known places.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.st1201 import Imap
from rangefeed.codecs.st1303 import Algorithm, Array

Contents = tuple[tuple[int, int], Array, Array | None, tuple[float, float, float]]

_FLOAT_CODES = {2: "e", 4: "f", 8: "d"}


class _Slot(NamedTuple):
    shape: tuple[int, ...]
    element_bytes: int
    codes: slice
    bounds_bytes: int

    def fill(self, pack: Buffer, minimum: float, maximum: float) -> Array:
        shape, size, codes, bounds_bytes = self
        imap = Imap.between(minimum, maximum, size)
        return Array(shape, size, Algorithm.IMAP, pack[codes], imap, bounds_bytes)


class Mould(NamedTuple):
    fixed: struct.Struct
    expected: tuple[bytes, ...]
    varying: struct.Struct
    range: _Slot
    sigma: _Slot | None
    has_plane: bool
    pixels: int

    def read(self, pack: Buffer) -> Contents | None:
        """`pack` is as long as the one that was parsed. None if it must be parsed after all."""
        fixed, expected, varying, range_slot, sigma_slot, has_plane, _ = self
        values = varying.unpack(pack)
        if fixed.unpack(pack) != expected or (values[0] | values[1]) & 0x80:
            return None
        try:
            ranges = range_slot.fill(pack, values[2], values[3])
            sigma = sigma_slot.fill(pack, values[4], values[5]) if sigma_slot else None
        except DecodeError:
            return None
        return values[:2], ranges, sigma, values[-3:] if has_plane else (0.0, 0.0, 0.0)


def cast(pack: Buffer, parts: Sequence[slice], arrays: Sequence[Array]) -> Mould | None:
    """From a sound pack, where its parts lie, and its one or two arrays. None if it is unusual."""
    sizes = [part.stop - part.start for part in parts]
    has_plane = len(sizes) == 7 and all(sizes[4:])
    if sizes[:2] != [1, 1] or (any(sizes[4:]) and not has_plane) or parts[-1].stop != len(pack):
        return None
    if not all(array.imap for array in arrays) or (len(arrays) == 1 and sum(sizes[3:4]) > 1):
        return None
    fields, slots = [(part, "B") for part in parts[:2]], []
    for part, array in zip(parts[2:], arrays, strict=False):
        size, start = len(array.data), part.stop - len(array.data)
        code = f"2{_FLOAT_CODES[array.bounds_bytes // 2]}{size}x"
        fields.append((slice(start - array.bounds_bytes, part.stop), code))
        codes = slice(start, part.stop)
        slots.append(_Slot(array.shape, array.element_bytes, codes, array.bounds_bytes))
    if has_plane:
        fields += [(part, _FLOAT_CODES[part.stop - part.start]) for part in parts[4:]]

    fixed, varying, at = ">", ">", 0
    for place, code in [*fields, (slice(len(pack), len(pack)), "")]:
        fixed += f"{place.start - at}s{place.stop - place.start}x"
        varying += f"{place.start - at}x{code}"
        at = place.stop
    rows, columns = arrays[0].shape
    return Mould(
        struct.Struct(fixed),
        struct.unpack(fixed, pack),
        struct.Struct(varying),
        slots[0],
        slots[1] if len(slots) > 1 else None,
        has_plane,
        rows * columns,
    )
