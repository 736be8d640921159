"""What a column's heading or a sensor file's key names, and in which unit."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

_ALIASES = {
    "time": "t timestamp",
    "latitude": "lat",
    "longitude": "lon long lng",
    "height": "alt altitude hae ellipsoidheight",
    "heading": "yaw hdg",
    "column1": "col1",
    "column2": "col2",
    "columns": "cols",
}


def _by_spelling(factors: dict[str, float]) -> dict[str, float]:
    return {unit: factor for spellings, factor in factors.items() for unit in spellings.split()}


# Each begins with our own unit, and gives the factor to it.
_LENGTH = _by_spelling({"m metre metres meter meters": 1, "ft foot feet": 0.3048, "km": 1e3})
_LENGTH |= {"cm": 1e-2, "mm": 1e-3}
_ANGLE = _by_spelling({"deg degree degrees degs °": 1, "rad radian radians": 180 / math.pi})
_TIME = _by_spelling({"s sec secs second seconds": 1, "ms": 1e-3, "us μs": 1e-6, "ns": 1e-9})
_PIXELS = _by_spelling({"px pix pixel pixels": 1})
_UNITS = {
    "height": _LENGTH,
    **dict.fromkeys(["latitude", "longitude", "heading", "pitch", "roll"], _ANGLE),
    **dict.fromkeys(["time", "first_line_time", "line_period"], _TIME),
    **dict.fromkeys(["row1", "column1", "row2", "column2", "rows", "columns"], _PIXELS),
}
_OTHER_DATUM = re.compile(r"(m|ft)?(a?msl|asl|agl)(m|ft)?")


@dataclass(frozen=True, slots=True)
class Heading:
    text: str
    name: str
    unit: str  # empty if none is stated
    is_alias: bool

    @property
    def rank(self) -> tuple[bool, bool]:
        """Of two headings for one thing, the lower is the plainer."""
        return self.is_alias, bool(self.unit)

    def factor(self) -> float:
        """To our unit. A ValueError for a unit that cannot be converted."""
        units = _UNITS.get(self.name, {})
        if not self.unit or self.unit in units:
            return units.get(self.unit, 1)
        ours = next(iter(units), "no unit")
        datum = " above the WGS84 ellipsoid" if self.name == "height" else ""
        raise ValueError(f"cannot convert {self.text[:40]!r}; give {self.name} in {ours}{datum}")


def normalise(text: str) -> str:
    """Without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text)).casefold()


def is_unit(text: str, name: str) -> bool:
    return _unit(text) in _UNITS.get(name, ())


def recognise(text: str, names: Iterable[str]) -> Heading | None:
    """Whatever is in brackets is a unit. Without them, `alt_ft` has one and `alt_error` is none."""
    before, *bracketed = re.split(r"[(\[]", text, maxsplit=1)
    stem, unit = normalise(before), _unit("".join(bracketed))
    for name in names:
        for spelling in (normalise(name), *_ALIASES.get(name, "").split()):
            if not stem.startswith(spelling):
                continue
            suffix = stem.removeprefix(spelling)
            if not suffix or is_unit(suffix, name) or _OTHER_DATUM.fullmatch(suffix):
                stated = suffix if suffix == unit else suffix + unit
                return Heading(text, name, stated, spelling != normalise(name))
    return None


def _unit(text: str) -> str:
    return re.sub(r"[\s()\[\]_.-]", "", text.replace("º", "°")).casefold()
