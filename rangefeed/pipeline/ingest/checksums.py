"""Checks KLV checksums, and tells a producer that sums wrongly from a link that corrupts.

Either makes a set fail, but they call for different advice. They differ in pattern. A link damages
a set now and then, and often its structure too, since it loses bytes. A faulty producer fails set
after set, each of them intact: its tags and lengths fill it exactly.

So `ChecksumPolicy` keeps a balance for each key, between -8 and 8. An intact set that fails adds
one, and any other set takes one away. The balance after an intact failure decides the report:

    0 or less  `crc`, at once: the link is to blame
    1 or 2     nothing yet: the fault is held back, undecided
    3 or more  `producer_checksum`, for this set and those held back

Only the fault is held back: its set is discarded at once. The fault is reported as `crc` after all
if the next set of its key is valid or is not intact, if the stream has a gap or ends, or if a few
seconds pass (see `overdue`).

With `accept_bad_checksums`, an intact ST 0601 or ST 1107 set is kept though it fails, and is marked
as unchecked. It must end with a checksum item, unless the intact failure before it had none either.
Ranges are never kept unchecked, whether alone or nested in ST 0601.
"""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import islice

from rangefeed.codecs import klv, st0601, st1002, st1107
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.splitter import Checks, key_of
from rangefeed.pipeline.ingest.klv_sets import NAMES

# The sets whose checksum `accept_bad_checksums` may waive, with their checks and checksum tags.
_WAIVABLE = {st0601.KEY: st0601.checksum_ok, st1107.KEY: st1107.checksum_ok}
_CHECKSUM_TAGS = {st0601.KEY: st0601.CHECKSUM_TAG, st1107.KEY: st1107.CRC_TAG}
_MAX_ITEMS = 8192
# A link seldom corrupts three sets in a row and leaves all their tags and lengths in place.
_PRODUCER_BALANCE = 3
_MAX_BALANCE = 8  # above that threshold, so a sum that is right by chance does not clear a producer


def checks(accept_value_crc: bool = False) -> Checks:
    """Returns the check of each key that has a checksum, for a `KlvSplitter`."""
    check_range = partial(st1002.check_crc, accept_value_crc=accept_value_crc)
    return {st1002.KEY: check_range, **{key: partial(_check, key) for key in _WAIVABLE}}


def _check(key: bytes, packet: Buffer) -> Fault | None:
    is_valid = _WAIVABLE[key](packet)
    return None if is_valid else Fault(Reason.CRC, f"an {NAMES[key]} set fails its checksum")


def _intact_items(packet: Buffer) -> list[tuple[int, Buffer]]:
    """Returns a set's items if they fill it exactly, and none otherwise, as after lost bytes."""
    if bytes(packet[: klv.KEY_BYTES]) in bytes(packet[1:]):  # it has run into the next set
        return []
    try:
        found = list(islice(klv.local_items(klv.packet_value(packet)), _MAX_ITEMS))
    except DecodeError:
        return []
    return found if len(found) < _MAX_ITEMS else []


def _ranges_are_valid(items: list[tuple[int, Buffer]]) -> bool:
    """Whether every range set nested in an ST 0601 set's items passes a CRC of its own.

    A nested set normally relies on the outer checksum, so this is needed when that is waived.
    """
    items = items.copy()
    for _ in range(_MAX_ITEMS):
        if not 0 < len(items) < _MAX_ITEMS:
            return not items
        tag, value = items.pop()
        if tag in (st0601.SEGMENT_TAG, st0601.AMEND_TAG):
            try:
                items += islice(klv.local_items(value), _MAX_ITEMS)
            except DecodeError:
                return False
        elif tag == st0601.RANGE_TAG and value:
            has_key = value[: klv.KEY_BYTES] == st1002.KEY
            packet = value if has_key else st1002.KEY + klv.encode_value(bytes(value))
            if not _intact_items(packet) or st1002.check_crc(packet, accept_value_crc=True):
                return False
    return False


class ChecksumPolicy:
    """Decides whether a set that fails its checksum is kept, and what is blamed for it.

    One policy serves one run of KLV bytes, as the `PacketPolicy` of its splitter.
    """

    def __init__(self, accept_bad_checksums: bool) -> None:
        self._accepts = accept_bad_checksums
        self._balances: Counter[bytes] = Counter()
        self._undecided: dict[bytes, Fault] = {}
        self._aged: list[bytes] = []  # keys that were undecided at the last call of `overdue`
        self._sends_none: set[bytes] = set()  # keys whose last intact failure had no checksum item

    def judge(self, key: bytes, packet: Buffer, fault: Fault | None) -> tuple[bool, list[Fault]]:
        """Returns whether to keep a packet, and the faults to report, given its check's result."""
        items = _intact_items(packet) if fault and fault.reason is Reason.CRC else []
        if not (fault and items):
            if key in NAMES:
                self._balances[key] = max(self._balances[key] - 1, -_MAX_BALANCE)
            return fault is None, list(filter(None, [self._undecided.pop(key, None), fault]))
        if self._accepts and key in _WAIVABLE and self._ends_as_usual(key, items):
            if key != st0601.KEY or _ranges_are_valid(items):
                return True, []
            fault = replace(fault, detail=f"{fault.detail}, and holds ranges without a sound CRC")
        balance = self._balances[key] = min(self._balances[key] + 1, _MAX_BALANCE)
        if earlier := self._undecided.pop(key, None):
            fault = replace(earlier, count=earlier.count + 1)
        if 0 < balance < _PRODUCER_BALANCE:
            self._undecided[key] = fault
            return False, []
        return False, [replace(fault, reason=Reason.PRODUCER_CHECKSUM) if balance > 0 else fault]

    def is_unchecked(self, packet: Buffer) -> bool:
        """Whether a packet that was kept has a wrong checksum, which the option waived."""
        is_valid = _WAIVABLE.get(key_of(packet)) if self._accepts else None
        return is_valid is not None and not is_valid(packet)

    def overdue(self) -> list[Fault]:
        """Returns and forgets the faults that were already undecided at the last call."""
        faults = [self._undecided.pop(key) for key in self._aged if key in self._undecided]
        self._aged = list(self._undecided)
        return faults

    def close(self) -> list[Fault]:
        """Returns and forgets all undecided faults, which were too few to blame the producer."""
        faults, self._undecided = list(self._undecided.values()), {}
        return faults

    def _ends_as_usual(self, key: bytes, items: list[tuple[int, Buffer]]) -> bool:
        """Whether a set ends with a checksum item, or lacks one as the failure before it did.

        Parts of two sets can pass for one intact set, but will hardly end with a checksum too.
        """
        tag, value = items[-1]
        if tag == _CHECKSUM_TAGS[key] and len(value) == 2:
            self._sends_none.discard(key)
            return True
        is_usual = key in self._sends_none
        self._sends_none.add(key)
        return is_usual
