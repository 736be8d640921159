"""The rows of a tag table, and the formats that turn an item's bytes into a value and back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from rangefeed.codecs import klv, st1010, st1201
from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.klv import Buffer

Value = float | int | str

# The standards allow 127 characters or fewer; this leaves room for producers that overrun.
MAX_TEXT_BYTES = 1024


class Format(Protocol):
    def read(self, item: Buffer, /) -> Value | None:
        """None for a code that stands for "no value"."""

    def write(self, value: Value, /) -> bytes: ...


@dataclass(frozen=True, slots=True)
class Field:
    name: str
    format: Format
    unit: str = ""

    def encode(self, value: Value | None) -> bytes:
        """None is written with zero length, which clears the value at the receiver."""
        try:
            return b"" if value is None else self.format.write(value)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{self.name} cannot be {value!r}: {error}") from error


@dataclass(frozen=True, slots=True)
class Span:
    """An unsigned integer spread over [minimum, maximum]."""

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
    """An angle over [0, 360], written modulo a full turn."""

    minimum: float = 0
    maximum: float = 360

    def write(self, value: Value) -> bytes:
        return Span.write(self, float(value) % 360)


@dataclass(frozen=True, slots=True)
class PlusMinus:
    """A signed integer spread over ±limit. The most negative code means out of range, or error."""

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
    """ST 1201, read at any length and written at `length`. `scale` converts to the row's unit."""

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
    """Read at any length up to 8 and written at `length`."""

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
    """A float of 2, 4 or 8 bytes, within ±limit."""

    limit: float = 1e12

    def read(self, item: Buffer) -> float | None:
        value = klv.read_float(item)
        if abs(value) > self.limit:
            raise DecodeError(f"{value:g} is outside ±{self.limit:g}")
        return None if math.isnan(value) else value

    def write(self, value: Value) -> bytes:
        return klv.encode_float(float(value))


class Text:
    def read(self, item: Buffer) -> str:
        return str(_short(item), "utf-8", "replace").rstrip("\0")

    def write(self, value: Value) -> bytes:
        # A length of zero would mean "unknown", so ST 0107 writes the empty text as one null.
        return bytes(_short(str(value).encode())) or b"\0"


class Hex:
    """An opaque identifier."""

    def read(self, item: Buffer) -> str:
        return _short(item).hex()

    def write(self, value: Value) -> bytes:
        return bytes.fromhex(str(value))


REAL, TEXT, HEX = Real(), Text(), Hex()


def read_time(item: Buffer) -> int:
    """An ST 0603 time stamp: microseconds since 1970."""
    if len(item) != 8:
        raise DecodeError(f"a time stamp has {len(item)} bytes, not 8")
    return int.from_bytes(item)


def encode_fields(
    table: Mapping[int, Field],
    values: Mapping[str, Value | None],
    covariance: st1010.Covariance | None,
    covariance_tag: int,
) -> bytes:
    """The items that `covariance` describes come last, in its order, and then the pack itself."""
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


def _short(item: Buffer) -> Buffer:
    if len(item) > MAX_TEXT_BYTES:
        raise DecodeError(f"a text of {len(item)} bytes is over {MAX_TEXT_BYTES}")
    return item
