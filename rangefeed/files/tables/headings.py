"""Recognises the quantity and the unit in a column's heading, or in a sensor file's key.

Case, spaces and punctuation are ignored, and common aliases are known. So `height`, `Alt (ft)` and
`ALT_FT` all give a height. Our own units are metres, degrees, seconds and pixels.
"""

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
    """Expands keys that list a unit's spellings into one key for each spelling."""
    return {unit: factor for spellings, factor in factors.items() for unit in spellings.split()}


# Factors that convert to our own unit, which comes first in each table.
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
# A height above sea level or above ground. It is matched as a unit, so that it is refused with
# advice, and never mistaken for a height above the ellipsoid.
_OTHER_DATUM = re.compile(r"(m|ft)?(a?msl|asl|agl)(m|ft)?")


@dataclass(frozen=True, slots=True)
class Heading:
    """A recognised heading: its text, our name for the quantity, and the unit that it states."""

    text: str
    name: str
    unit: str  # empty if none is stated
    is_alias: bool

    @property
    def rank(self) -> tuple[bool, bool]:
        """Orders headings for one quantity, best first: our own name wins, then having no unit."""
        return self.is_alias, bool(self.unit)

    def factor(self) -> float:
        """Returns the factor that converts to our unit. Raises `ValueError` if there is none."""
        units = _UNITS.get(self.name, {})
        if not self.unit or self.unit in units:
            return units.get(self.unit, 1)
        ours = next(iter(units), "no unit")
        datum = " above the WGS84 ellipsoid" if self.name == "height" else ""
        raise ValueError(f"cannot convert {self.text[:40]!r}; give {self.name} in {ours}{datum}")


def normalise(text: str) -> str:
    """Returns `text` in lower case, without spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text)).casefold()


def is_unit(text: str, name: str) -> bool:
    """Whether `text` is a known unit of the quantity `name`."""
    return _unit(text) in _UNITS.get(name, ())


def recognise(text: str, names: Iterable[str]) -> Heading | None:
    """Returns the `Heading` if `text` means one of the quantities in `names`, and else None.

    Whatever is in brackets counts as a unit. Without brackets, a suffix must be a known unit or
    datum: `alt_ft` is a height, and `alt_error` is not.
    """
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
    """Normalises a unit. Unlike `normalise`, it keeps symbols such as the degree sign."""
    return re.sub(r"[\s()\[\]_.-]", "", text.replace("º", "°")).casefold()
