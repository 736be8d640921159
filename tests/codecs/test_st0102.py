import pytest
from hypothesis import given
from stanag4609 import st0102 as oracle

from rangefeed.codecs import eg0104, klv, st0102
from rangefeed.codecs.limits import DEFAULT_LIMITS
from rangefeed.codecs.st0102 import Marking
from rangefeed.pipeline.ingest.klv_sets import decode_metadata
from tests.support.fuzz import damaged

FULL = Marking("TOP SECRET", "USA", "SI/TK", "ORCON", "USA GBR", object_countries="CAN")


@pytest.mark.parametrize(
    ("marking", "banner"),
    [
        (Marking("UNCLASSIFIED"), "UNCLASSIFIED"),
        (Marking("SECRET", caveats="NOFORN"), "SECRET//NOFORN"),
        (Marking("SECRET", releasable_to="NOFORN"), "SECRET//NOFORN"),
        (Marking("SECRET", caveats="A\nB\x1b"), "SECRET//A B "),
        (FULL, "TOP SECRET//SI/TK//ORCON//REL TO USA, GBR"),
    ],
)
def test_banner(marking, banner):
    assert marking.banner == banner


@pytest.mark.parametrize("countries", ["0D 02 5553", "0D 04 00550053", "0D 06 FEFF00550053"])
def test_literal_bytes_with_countries_in_ascii_or_utf16(countries):
    marking = st0102.decode(bytes.fromhex("01 01 04  03 04 2F2F5553" + countries))
    assert marking == Marking("SECRET", "US", object_countries="US")


def test_round_trip_alone_and_nested_and_through_stanag4609():
    assert st0102.decode(st0102.encode(FULL)) == st0102.decode(st0102.encode_items(FULL)) == FULL
    theirs = oracle.decode_security_local_set(st0102.encode(FULL))
    values = {field.tag: field.value for field in theirs.fields}
    assert (values[1], values[3], values[13]) == (5, "//USA", "CAN")
    assert st0102.decode(oracle.encode_security_local_set(values, standalone=True)) == FULL


def item(key, value):
    return bytes.fromhex("060E2B34" + key) + klv.encode_value(value)


def classification(text):
    return item("01010103 0208020100000000", text)


UNIVERSAL = b"".join(
    [
        classification(b"TOP SECRET//"),
        item("01010103 0701200102070000", b"GENC Three Letter"),
        item("01010103 0701200102080000", b"//USA"),
        item("01010101 0E01020302000000", b"SI/TK//"),
        item("01010103 0208020200000000", b"ORCON"),
        item("01010103 0701200102090000", b"USA GBR"),
        item("01010103 0701200102010100", b"\0C\0A\0N"),
        item("01010101 0E01020504000000", b"\0\x0c"),
    ]
)
UNIVERSAL_PACKET = item("02010101 0208020000000000", UNIVERSAL)
UNKNOWN = "CLASSIFICATION UNKNOWN//MARKING INCOMPLETE"


def test_universal_set_alone_nested_and_loose():
    assert decode_metadata(UNIVERSAL_PACKET[:16], UNIVERSAL, DEFAULT_LIMITS) == FULL
    assert st0102.decode(UNIVERSAL_PACKET) == FULL
    assert eg0104.decode(UNIVERSAL_PACKET).security == FULL
    assert eg0104.decode(UNIVERSAL).security == FULL
    lower = st0102.encode(Marking("UNCLASSIFIED", "USA"))
    assert eg0104.decode(UNIVERSAL_PACKET + lower).security == FULL
    assert eg0104.decode(UNIVERSAL[:-30]).security.banner.endswith("MARKING INCOMPLETE")


def test_a_classification_outside_any_set_is_heeded():
    marking = decode_metadata(classification(b"")[:16], b"SECRET//", DEFAULT_LIMITS)
    assert marking.banner == "SECRET//MARKING INCOMPLETE"


@pytest.mark.parametrize(
    ("text", "banner"),
    [
        *((f"{name}//".encode(), name) for name in st0102.CLASSIFICATIONS),
        (b"secret", "SECRET"),
        ("SECRET//".encode("utf-16"), "SECRET"),
        (b"SECRET//NOFORN", "SECRET//NOFORN"),
        (b"NATO SECRET//", "SECRET//NATO SECRET//MARKING INCOMPLETE"),
        (b"TOP_SECRET", "TOP SECRET//TOP_SECRET//MARKING INCOMPLETE"),
        (b"NOT UNCLASSIFIED", UNKNOWN),
        (b"GEHEIM", UNKNOWN),
    ],
)
def test_classification_in_words(text, banner):
    assert st0102.decode(classification(text)).banner == banner


@pytest.mark.parametrize(
    ("value", "banner"),
    [
        ("", UNKNOWN),
        ("01 00", UNKNOWN),
        ("01 01 06", UNKNOWN),
        ("01 01 01  05 09 41", UNKNOWN),
        ("05 01 41", "CLASSIFICATION UNKNOWN//A//MARKING INCOMPLETE"),
        ("01 01 04  06 02 5553  05 09 41", "SECRET//MARKING INCOMPLETE"),
        ("01 01 04  05 01 80", "SECRET//\ufffd//MARKING INCOMPLETE"),
        ("01 01 04  05 820401" + "41" * 1025, f"SECRET//{'A' * 1024}//MARKING INCOMPLETE"),
        ("01 01 04" + "63 00" * 300, "SECRET//MARKING INCOMPLETE"),
        ("01 01 04  0E 820401" + "41" * 1025, "SECRET"),
        ("01 01 04  05 01 41  01 01 01  05 01 42", "SECRET//A/B"),
        ("01 02 0004  63 01 00", "SECRET"),
    ],
    ids=lambda text: text[:30],
)
def test_an_incomplete_marking_keeps_its_level_and_says_so(value, banner):
    marking = st0102.decode(bytes.fromhex(value))
    assert marking.banner == banner
    assert bool(marking.faults) == banner.endswith("INCOMPLETE")


@pytest.mark.parametrize(
    ("value", "banner"),
    [
        ("01 01 01", "UNCLASSIFIED"),
        ("01 01 04  03 04 2F2F5553", "SECRET"),
        ("01 01 04", "SECRET//ORCON//REL TO GBR"),
        ("01 01 01  05 09 41", "SECRET//ORCON//MARKING INCOMPLETE"),
        ("01 01 09", "SECRET//ORCON//MARKING INCOMPLETE"),
        ("01 01 05  05 01 41  06 09", "TOP SECRET//A/ORCON//MARKING INCOMPLETE"),
    ],
)
def test_only_a_valid_set_lowers_a_marking(value, banner):
    earlier = Marking("SECRET", "US", caveats="ORCON", releasable_to="GBR")
    assert st0102.decode(bytes.fromhex(value)).after(earlier).banner == banner


def test_markings_that_hold_at_once():
    plain, unknown = Marking("UNCLASSIFIED"), st0102.decode(b"")
    assert st0102.strictest([]) is None
    assert st0102.strictest([plain, FULL, plain]) == FULL
    assert st0102.strictest([plain, unknown]).banner == UNKNOWN
    both = [Marking("SECRET", releasable_to="GBR"), Marking("SECRET", caveats="NOFORN")]
    assert st0102.strictest(both).banner == "SECRET//NOFORN"


@pytest.mark.parametrize(
    "packet", [st0102.encode(FULL), UNIVERSAL_PACKET], ids=["local", "universal"]
)
def test_a_packet_cut_anywhere_is_incomplete(packet):
    for size in range(len(packet)):
        assert st0102.decode(packet[:size]).faults


@given(damaged(st0102.encode(FULL)) | damaged(UNIVERSAL_PACKET))
def test_damage_never_raises(data):
    assert st0102.decode(data).after(FULL).banner.isprintable()
