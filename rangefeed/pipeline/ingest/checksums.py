"""The checksum of each KLV set that has one, and what a failure says about its cause."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

from rangefeed.codecs import klv, st0601, st1002, st1107
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.splitter import Checks, key_of
from rangefeed.pipeline.ingest.klv_sets import NAMES

_WAIVABLE: dict[bytes, Callable[[Buffer], bool]] = {
    st0601.KEY: st0601.checksum_ok,
    st1107.KEY: st1107.checksum_ok,
}
_CHECKSUM_TAGS = {st0601.KEY: st0601.CHECKSUM_TAG, st1107.KEY: st1107.CRC_TAG}
_MAX_ITEMS = 8192
# A link seldom spoils three sets running and leaves every tag and length of theirs in place.
_PRODUCER_BALANCE = 3
_MAX_BALANCE = 8  # sets; a wrong sum that is right by chance does not end the habit


def _check(key: bytes, is_valid: Callable[[Buffer], bool], packet: Buffer) -> Fault | None:
    return (
        None if is_valid(packet) else Fault(Reason.CRC, f"an {NAMES[key]} set fails its checksum")
    )


def checks(accept_value_crc: bool = False) -> Checks:
    return {
        st1002.KEY: partial(st1002.check_crc, accept_value_crc=accept_value_crc),
        **{key: partial(_check, key, is_valid) for key, is_valid in _WAIVABLE.items()},
    }


def is_wrong(packet: Buffer) -> bool:
    """Whether a packet that was let through has a wrong checksum."""
    is_valid = _WAIVABLE.get(key_of(packet))
    return is_valid is not None and not is_valid(packet)


def _intact_items(packet: Buffer) -> list[tuple[int, Buffer]]:
    """None at all unless they fill the set exactly, as they do not when bytes were lost."""
    if bytes(packet[: klv.KEY_BYTES]) in bytes(packet[1:]):
        return []
    try:
        found = list(islice(klv.local_items(klv.packet_value(packet)), _MAX_ITEMS))
    except DecodeError:
        return []
    return found if len(found) < _MAX_ITEMS else []


def _ranges_are_valid(items: list[tuple[int, Buffer]]) -> bool:
    """Range sets inside ST 0601 rest on its checksum. Without that, each needs its own CRC."""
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
    """Tells a producer that sums wrongly from a link that damages, in one run of KLV bytes."""

    def __init__(self, accept_bad_checksums: bool) -> None:
        self._accepts = accept_bad_checksums
        self._failure_balance: Counter[bytes] = Counter()  # whole sets that failed, less the others
        self._undecided: dict[bytes, Fault] = {}
        self._aged: list[bytes] = []
        self._sends_none: set[bytes] = set()  # keys whose latest whole set had no checksum

    def judge(self, key: bytes, packet: Buffer, fault: Fault | None) -> tuple[bool, list[Fault]]:
        """Whether to keep a packet, given what its check found, and what to report."""
        items = _intact_items(packet) if fault and fault.reason is Reason.CRC else []
        if not (fault and items):
            if key in NAMES:
                self._failure_balance[key] = max(self._failure_balance[key] - 1, -_MAX_BALANCE)
            return fault is None, list(filter(None, [self._undecided.pop(key, None), fault]))
        if self._accepts and key in _WAIVABLE and self._ends_as_usual(key, items):
            if key != st0601.KEY or _ranges_are_valid(items):
                return True, []
            fault = replace(fault, detail=f"{fault.detail}, and holds ranges without a sound CRC")
        balance = self._failure_balance[key] = min(self._failure_balance[key] + 1, _MAX_BALANCE)
        if earlier := self._undecided.pop(key, None):
            fault = replace(earlier, count=earlier.count + 1)
        if 0 < balance < _PRODUCER_BALANCE:
            self._undecided[key] = fault
            return False, []
        return False, [replace(fault, reason=Reason.PRODUCER_CHECKSUM) if balance > 0 else fault]

    def overdue(self) -> list[Fault]:
        """The failures that were already undecided when this was last asked."""
        faults = [self._undecided.pop(key) for key in self._aged if key in self._undecided]
        self._aged = list(self._undecided)
        return faults

    def close(self) -> list[Fault]:
        """The failures that were too few to blame on the producer."""
        faults, self._undecided = list(self._undecided.values()), {}
        return faults

    def _ends_as_usual(self, key: bytes, items: list[tuple[int, Buffer]]) -> bool:
        """Parts of two sets can pass for one, but hardly end with a checksum as well."""
        tag, value = items[-1]
        if tag == _CHECKSUM_TAGS[key] and len(value) == 2:
            self._sends_none.discard(key)
            return True
        is_usual = key in self._sends_none
        self._sends_none.add(key)
        return is_usual
