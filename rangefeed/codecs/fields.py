"""The rows and value formats from which ST 0601, ST 1107 and EG 0104 build their tag tables.

Each of those modules lists its plain items in a table that maps a tag to a `Field`: a name, a
`Format` and a unit. Decoding a set looks up each tag and stores the value under that name, so the
rest of the program knows names and units, and no bytes. To read one more tag, add a row.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

from rangefeed.codecs import klv, st1010, st1201
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.klv import Buffer

Value = float | int | str

# The standards allow 127 characters or fewer; this leaves room for producers that overrun.
MAX_TEXT_BYTES = 1024


class Format(Protocol):
    """A way to turn an item's bytes into a value and back."""

    def read(self, item: Buffer, /) -> Value | None:
        """Returns the item's value, or None for a code that stands for "no value"."""

    def write(self, value: Value, /) -> bytes: ...


@dataclass(frozen=True, slots=True)
class Field:
    """One row of a tag table: what an item is called here, how it is coded, and its unit."""

    name: str
    format: Format
    unit: str = ""

    def read_into(self, values: dict[str, Value | None], item: Buffer) -> None:
        """Stores an item's value under this row's name.

        A length of zero means "unknown" (ST 0107.4-17), which is stored as None. So is a value that
        raises `DecodeError`, since the one that it was meant to replace is out of date.
        """
        values[self.name] = None
        if item:
            values[self.name] = self.format.read(item)

    def encode(self, value: Value | None) -> bytes:
        """Returns an item's bytes. None gives no bytes, which clears the value at the receiver."""
        try:
            return b"" if value is None else self.format.write(value)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{self.name} cannot be {value!r}: {error}") from error


@dataclass(frozen=True, slots=True)
class Span:
    """An unsigned integer mapped linearly onto [minimum, maximum], as in ST 0601's older tags."""

    length: int
    minimum: float
    maximum: float

    def read(self, item: Buffer) -> float:
        if len(item) != self.length:
            raise DecodeError(f"it has {len(item)} bytes, not {self.length}")
        max_code = (1 << 8 * self.length) - 1
        return self.minimum + int.from_bytes(item) * (self.maximum - self.minimum) / max_code

    def write(self, value: Value) -> bytes:
        share = (float(value) - self.minimum) / (self.maximum - self.minimum)
        if not 0 <= share <= 1:
            raise ValueError(f"it is outside {self.minimum} to {self.maximum}")
        return round(share * ((1 << 8 * self.length) - 1)).to_bytes(self.length)


@dataclass(frozen=True, slots=True)
class Turn(Span):
    """A `Span` of 0 to 360 degrees, to which any angle can be written, modulo a full turn."""

    minimum: float = 0
    maximum: float = 360

    def write(self, value: Value) -> bytes:
        return Span.write(self, float(value) % 360)


@dataclass(frozen=True, slots=True)
class PlusMinus:
    """A signed integer mapped linearly onto ±limit, as in ST 0601's older tags.

    The most negative code is reserved for "out of range" or "error", and is read as None.
    """

    length: int
    limit: float

    def read(self, item: Buffer) -> float | None:
        if len(item) != self.length:
            raise DecodeError(f"it has {len(item)} bytes, not {self.length}")
        max_code = (1 << 8 * self.length - 1) - 1
        code = int.from_bytes(item, signed=True)
        return None if code < -max_code else code * self.limit / max_code

    def write(self, value: Value) -> bytes:
        max_code = (1 << 8 * self.length - 1) - 1
        share = float(value) / self.limit
        code = round(share * max_code) if abs(share) <= 1 else -max_code - 1
        return code.to_bytes(self.length, signed=True)


@dataclass(frozen=True, slots=True)
class Imapb:
    """An ST 1201 IMAPB value, read at any length and written at `length`.

    The bounds are in the standard's unit, and `scale` converts from that to the row's.
    """

    length: int
    minimum: float
    maximum: float
    scale: float = 1.0

    def read(self, item: Buffer) -> float | None:
        value = st1201.decode(item, self.minimum, self.maximum)
        return None if math.isnan(value) else value * self.scale

    def write(self, value: Value) -> bytes:
        number = float(value) / self.scale
        if number < self.minimum or number > self.maximum:
            raise ValueError("it is outside its IMAP bounds")
        return st1201.encode(number, self.minimum, self.maximum, self.length)


@dataclass(frozen=True, slots=True)
class Integer:
    """A big-endian integer, read at any length up to 8 and written at `length`."""

    length: int
    signed: bool = False

    def read(self, item: Buffer) -> int:
        if len(item) > 8:
            raise DecodeError(f"an integer has {len(item)} bytes")
        return int.from_bytes(item, signed=self.signed)

    def write(self, value: Value) -> bytes:
        return int(value).to_bytes(self.length, signed=self.signed)


@dataclass(frozen=True, slots=True)
class Real:
    """An IEEE 754 float of 2, 4 or 8 bytes. One beyond ±limit is an error, and NaN is None."""

    limit: float = 1e12

    def read(self, item: Buffer) -> float | None:
        value = klv.read_float(item)
        if abs(value) > self.limit:
            raise DecodeError(f"{value:g} is outside ±{self.limit:g}")
        return None if math.isnan(value) else value

    def write(self, value: Value) -> bytes:
        return klv.encode_float(float(value))


class Text:
    """A UTF-8 string (ST 0107.5 §6.3.3.2)."""

    def read(self, item: Buffer) -> str:
        return str(_bounded_text(item), "utf-8", "replace").rstrip("\0")

    def write(self, value: Value) -> bytes:
        # A length of zero would mean "unknown", so the empty text is one null.
        return bytes(_bounded_text(str(value).encode())) or b"\0"


class Hex:
    """An opaque identifier, given in hexadecimal."""

    def read(self, item: Buffer) -> str:
        return _bounded_text(item).hex()

    def write(self, value: Value) -> bytes:
        return bytes.fromhex(str(value))


REAL, TEXT, HEX = Real(), Text(), Hex()


def read_time(item: Buffer) -> int:
    """Decodes an ST 0603 precision time stamp: microseconds since 1970, without leap seconds."""
    if len(item) != 8:
        raise DecodeError(f"a time stamp has {len(item)} bytes, not 8")
    return int.from_bytes(item)


def readable_items(
    items: Iterator[tuple[int, Buffer]], budget: Iterator[int], standard: str, faults: list[Fault]
) -> Iterator[tuple[int, Buffer]]:
    """Yields a set's items. At a bad tag or length, it adds a fault and stops instead of raising.

    It does the same when `budget` runs out. Each item takes one number from that, and nested sets
    share it with their parent.
    """
    try:
        for item in items:
            if next(budget, None) is None:
                raise DecodeError("a packet has too many items", Reason.LIMIT)
            yield item
    except DecodeError as error:
        faults.append(Fault(error.fault.reason, f"{standard}: {error}"))


def encode_fields(
    table: Mapping[int, Field],
    values: Mapping[str, Value | None],
    covariance: st1010.Covariance | None,
    covariance_tag: int,
) -> bytes:
    """Encodes values, given by name, as the items of a local set.

    The items that `covariance` describes come last and in its order, and then its pack
    (ST 1010.2-13).
    """
    tag_of = {row.name: tag for tag, row in table.items()}
    if unknown := values.keys() - tag_of.keys():
        raise ValueError(f"there is no value named {', '.join(sorted(unknown))}")
    described = covariance.tags if covariance else ()
    tags = [tag_of[name] for name in values]
    if not set(described) <= set(tags):
        raise ValueError("a covariance describes a tag that has no value")
    items = [
        klv.encode_item(tag, table[tag].encode(values[table[tag].name]))
        for tag in (*(tag for tag in tags if tag not in described), *described)
    ]
    if covariance:
        items.append(klv.encode_item(covariance_tag, st1010.encode(covariance)))
    return b"".join(items)


def _bounded_text(item: Buffer) -> Buffer:
    if len(item) > MAX_TEXT_BYTES:
        raise DecodeError(f"a text of {len(item)} bytes is over {MAX_TEXT_BYTES}")
    return item
