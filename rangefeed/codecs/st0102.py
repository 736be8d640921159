"""MISB ST 0102.12 security markings: the local set and the universal set, alone or nested.

The two sets hold the same items. The local set (§6.7, Table 2) is what ST 0601 nests in tag 48:

    1        classification: 1 to 5, in the order of `CLASSIFICATIONS`
    2, 3     country coding method; classifying country, as "//USA" (§6.1.3)
    4        compartments and special handling (SCI/SHI), as "SI/TK//" (§6.1.4)
    5        caveats (§6.1.5)
    6        releasing instructions: country codes with spaces between them (§6.1.6)
    7 to 11  who classified it, from what, why, until when, and under which system
    12, 13   country coding method; the countries in the picture (§6.1.13), in UTF-16 (Table 2)
    14, 22   comments; version

The universal set (§6.6, Table 1) has a 16-byte key for each item, and spells out the
classification, as "SECRET//". Neither has a checksum of its own.

Showing too low a marking is the error to avoid. So decoding never raises: a set that cannot be read
in full gives an *incomplete* marking, which can raise the one in force and never lower it. Nor does
a marking lapse, since the absence of one does not mean unclassified (§6.5).
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from rangefeed.codecs import klv
from rangefeed.codecs.faults import DecodeError, Fault
from rangefeed.codecs.fields import MAX_TEXT_BYTES, TEXT
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.limits import check_limit

KEY = bytes.fromhex("060E2B34020301010E01030302000000")
UNIVERSAL_KEY = bytes.fromhex("060E2B34020101010208020000000000")
CLASSIFICATIONS = ("UNCLASSIFIED", "RESTRICTED", "CONFIDENTIAL", "SECRET", "TOP SECRET")

# RP 0102.4 gave the local set's key other fifth and sixth bytes (§6.7), so we go by the designator.
SETS = (klv.designator(KEY), klv.designator(UNIVERSAL_KEY))
CLASSIFICATION_ITEM = 0x0208020100000000

_CLASSIFICATION, _COUNTRY_METHOD, _COUNTRY, _OBJECT_METHOD, _OBJECT_COUNTRIES = 1, 2, 3, 12, 13
_COMPARTMENTS, _CAVEATS, _RELEASE = 4, 5, 6
_VERSION_TAG, _VERSION = 22, 12
_GENC_METHODS = {2: 13, 3: 14}  # the country coding method, by the length of a country code
_MAX_ITEMS = 256
_CACHED_BYTES = 1024

# Each text item's field in `Marking`, its local tag (Table 2) and its designator (Table 1).
_TEXT_ITEMS = (
    ("classifying_country", _COUNTRY, 0x0701200102080000),
    ("compartments", _COMPARTMENTS, 0x0E01020302000000),
    ("caveats", _CAVEATS, 0x0208020200000000),
    ("releasable_to", _RELEASE, 0x0701200102090000),
    ("classified_by", 7, 0x0208020300000000),
    ("derived_from", 8, 0x0208020600000000),
    ("reason", 9, 0x0208020400000000),
    ("declassify_on", 10, 0x0208020500000000),
    ("marking_system", 11, 0x0208020800000000),
    ("object_countries", _OBJECT_COUNTRIES, 0x0701200102010100),
    ("comments", 14, 0x0208020700000000),
)
_TEXT_FIELDS = {tag: name for name, tag, _ in _TEXT_ITEMS}
# The local tag of each item of the universal set.
TAGS = {CLASSIFICATION_ITEM: _CLASSIFICATION} | {key: tag for _, tag, key in _TEXT_ITEMS}


@dataclass(frozen=True)
class Marking:
    """A security marking: a classification, the restrictions on it, and their provenance.

    One with `faults` is incomplete. Its classification is then only the least that it can be.
    """

    classification: str
    classifying_country: str = ""
    compartments: str = ""
    caveats: str = ""
    releasable_to: str = ""
    classified_by: str = ""
    derived_from: str = ""
    reason: str = ""
    declassify_on: str = ""
    marking_system: str = ""
    comments: str = ""
    object_countries: str = ""
    faults: tuple[Fault, ...] = ()

    @property
    def level(self) -> int:
        """The classification's rank, from 0 for UNCLASSIFIED."""
        return CLASSIFICATIONS.index(self.classification)

    @cached_property
    def banner(self) -> str:
        """The marking as one printable line, such as "SECRET//SI//REL TO USA, GBR"."""
        release = self.releasable_to.strip("/ ")
        if release and not release.upper().startswith(("REL ", "NOFORN")):
            release = "REL TO " + ", ".join(re.findall(r"[^\s,;]+", release))
        parts = [self.classification, self.compartments, self.caveats, release]
        if self.faults:
            # What was lost may forbid what the rest permits, so only restrictions are shown.
            parts[0] = self.classification if self.level else "CLASSIFICATION UNKNOWN"
            parts[-1:] = ["NOFORN" if "NOFORN" in release.upper() else "", "MARKING INCOMPLETE"]
        line = "//".join(filter(None, (part.strip("/ ") for part in parts)))
        return "".join(letter if letter.isprintable() else " " for letter in line)

    def after(self, earlier: "Marking | None") -> "Marking":
        """Returns the marking in force once this one has followed `earlier`.

        Only a complete marking can lower the classification or lift a restriction.
        """
        if earlier is None:
            return self
        if self.faults:
            return replace(_combine(self, earlier), faults=self.faults)
        if not self.classifying_country and self.level and self.level == earlier.level:
            # A full set must name the country (ST 0102.10-05), so this one is taken to hold only
            # what has changed.
            names = [name for name in _TEXT_FIELDS.values() if getattr(self, name)]
            return replace(earlier, **{name: getattr(self, name) for name in names})
        return self


def strictest(markings: Iterable[Marking]) -> Marking | None:
    """Combines markings that hold at once. The result is incomplete if any of them is."""
    result: Marking | None = None
    for marking in markings:
        result = _combine(result, marking) if result and result != marking else marking
    return result


def _combine(first: Marking, second: Marking) -> Marking:
    """Returns the higher marking, or the first of two equals.

    It takes on the other's restrictions too if their levels are equal or either is incomplete.
    """
    higher, other = (second, first) if second.level > first.level else (first, second)
    faults = higher.faults or other.faults
    if higher.level > other.level and not faults:
        return higher
    return replace(
        higher,
        compartments=_join([higher.compartments, other.compartments]),
        caveats=_join([higher.caveats, other.caveats]),
        releasable_to=_common_release(higher.releasable_to, other.releasable_to),
        faults=faults,
    )


def _common_release(first: str, second: str) -> str:
    """Returns releasing instructions that allow no more than either of these does."""
    if "NOFORN" in (first + second).upper():
        return "NOFORN"
    return first if first == second else ""


def _join(texts: Iterable[str]) -> str:
    """Joins lists of words with slashes between them, keeping each word once."""
    words = dict.fromkeys(word for text in texts for word in text.split("/") if word)
    return "/".join(words)[:MAX_TEXT_BYTES]


@klv.memoized(_CACHED_BYTES)
def decode(value: Buffer) -> Marking:
    """Decodes either set, from its value or its whole packet. Damage makes it incomplete."""
    return from_items(_items(value))


def decode_lone_classification(value: Buffer) -> Marking:
    """Decodes a classification that came outside any set, which the standard does not allow.

    The marking is incomplete, since its caveats may be anywhere.
    """
    fault = DecodeError("a security classification came outside a security set").fault
    return replace(from_items([(_CLASSIFICATION, value)]), faults=(fault,))


def _items(value: Buffer) -> Iterator[tuple[int, Buffer]]:
    """Yields either set's items under their local tags, and then raises if it was cut short."""
    if value[: len(klv.KEY_PREFIX)] == klv.KEY_PREFIX and klv.designator(value) in SETS:
        length, start = klv.read_length(value, klv.KEY_BYTES)
        value = value[start : start + length]
    else:
        length = len(value)
    if value[: len(klv.KEY_PREFIX)] == klv.KEY_PREFIX:
        yield from ((TAGS.get(name, 0), item) for name, item in klv.universal_items(value))
    else:
        yield from klv.local_items(value)
    if len(value) < length:
        raise DecodeError("it is cut short")


def from_items(items: Iterable[tuple[int, Buffer]]) -> Marking:
    """Builds a marking from items under their local tags.

    Repeated items all count: the highest classification is taken, and texts are joined.
    """
    levels: list[int] = []
    texts: dict[str, str] = {}
    errors: list[DecodeError] = []
    try:
        for count, (tag, item) in enumerate(items, start=1):
            check_limit("security items", count, _MAX_ITEMS)
            if tag == _CLASSIFICATION:
                level, text, is_valid = _read_classification(item)
                levels.append(level)
                name = "caveats"  # for any words that follow the level
            elif name := _TEXT_FIELDS.get(tag, ""):
                text = _read_text(item)
                is_valid = len(item) <= MAX_TEXT_BYTES and "\ufffd" not in text
            else:
                continue
            if not is_valid and tag in (_CLASSIFICATION, _COMPARTMENTS, _CAVEATS, _RELEASE):
                errors.append(DecodeError(f"tag {tag} is too long or of unknown form"))
            texts[name] = _join([texts[name], text]) if texts.get(name) else text
    except DecodeError as error:
        errors.append(error)
    if not levels:
        errors.append(DecodeError("it has no classification"))
    faults = [Fault(e.fault.reason, f"a security marking is incomplete: {e}") for e in errors[:1]]
    texts = {name: text.strip("/") for name, text in texts.items()}
    return Marking(CLASSIFICATIONS[max(levels, default=0)], **texts, faults=tuple(faults))


def _read_classification(item: Buffer) -> tuple[int, str, bool]:
    """Returns the level, any words after it, and whether it has a form that the standard knows."""
    if len(item) <= 8 and 1 <= (code := int.from_bytes(item)) <= len(CLASSIFICATIONS):
        return code - 1, "", True
    text = _read_text(item).upper()
    head, _, rest = text.partition("//")
    if head.strip("/ ") in CLASSIFICATIONS and len(item) <= MAX_TEXT_BYTES:
        return CLASSIFICATIONS.index(head.strip("/ ")), rest, True
    # Such as "NATO SECRET": the highest level that it names is the least that it can mean.
    letters = re.sub("[^A-Z]", "", text)
    named = [at for at, name in enumerate(CLASSIFICATIONS) if name.replace(" ", "") in letters]
    return max(named, default=0), text if any(named) else "", False


def _read_text(item: Buffer) -> str:
    # Object countries should be UTF-16 and the rest ASCII, but producers mix the two up. The
    # letters are ASCII either way, so dropping zero bytes and any byte-order mark reads both.
    data = bytes(item[:MAX_TEXT_BYTES]).removeprefix(b"\xfe\xff").removeprefix(b"\xff\xfe")
    return str(data.replace(b"\0", b""), "utf-8-sig", "replace").strip()


def from_banner(banner: str, country: str = "") -> Marking:
    """Returns a marking that has exactly this banner, or raises `ValueError`.

    A banner names no classifying country, so that is given separately.
    """
    classification, *parts = banner.split("//")
    release = ""
    if parts and re.fullmatch(r"NOFORN|REL TO [A-Z]+(, [A-Z]+)*", parts[-1]):
        release = parts.pop().removeprefix("REL TO ").replace(",", "")
    compartments = parts.pop(0) if len(parts) > 1 else ""
    if classification not in CLASSIFICATIONS:
        raise ValueError(f"it must begin with one of {', '.join(CLASSIFICATIONS)}")
    marking = Marking(classification, country, compartments, "//".join(parts), release)
    if decode(encode_items(marking)).banner != banner:
        raise ValueError("it is not of a form like SECRET//SI//REL TO USA, GBR")
    return marking


def encode_items(marking: Marking) -> bytes:
    """Returns the local set's value, as ST 0601 nests it. An empty country is left out."""
    country = marking.classifying_country
    if country and len(country) not in _GENC_METHODS:
        raise ValueError("a marking needs a classifying country of two or three letters")
    if marking.faults:
        raise ValueError("an incomplete marking cannot be written")
    countries = marking.object_countries or country
    items = {
        tag: TEXT.write(getattr(marking, name)).strip(b"\0") for tag, name in _TEXT_FIELDS.items()
    }
    items |= {
        _CLASSIFICATION: bytes([CLASSIFICATIONS.index(marking.classification) + 1]),
        _COMPARTMENTS: items[_COMPARTMENTS] and items[_COMPARTMENTS] + b"//",  # ST 0102.10-08, -10
        _VERSION_TAG: _VERSION.to_bytes(2),
    }
    if country:
        items[_COUNTRY_METHOD] = bytes([_GENC_METHODS[len(country)]])
        items[_COUNTRY] = b"//" + items[_COUNTRY]  # §6.1.3
    if countries:
        items[_OBJECT_METHOD] = bytes([_GENC_METHODS.get(len(countries.split(";")[0]), 14)])
        items[_OBJECT_COUNTRIES] = countries.encode("utf-16-be")
    return b"".join(klv.encode_item(tag, item) for tag, item in sorted(items.items()) if item)


def encode(marking: Marking) -> bytes:
    """Returns the local set as a whole KLV packet."""
    return KEY + klv.encode_value(encode_items(marking))
