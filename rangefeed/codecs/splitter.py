"""Cuts a byte stream into checked KLV packets, and finds the next one after damage.

A length cannot be trusted until the checksum behind it has passed. So when a packet fails, or is
given up, its bytes are searched again for sound packets that the bad length swallowed. A work
allowance keeps that linear in the input, whatever the input is.

FFmpeg takes five bytes off each PES packet of synchronous metadata, whether or not they are a cell
header. A key that has lost them is made whole, and the packet kept if its checksum then passes.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Protocol

from rangefeed.codecs import klv
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.klv import KEY_BYTES, KEY_PREFIX, Buffer

Checks = Mapping[bytes, Callable[[Buffer], Fault | None]]
IsForeign = Callable[[Buffer], bool | None]  # None: too little has come to tell

_LONGEST_HEADER = KEY_BYTES + 9
_HEAD_BYTES = _LONGEST_HEADER + 10  # with a time stamp
_RESCANS_PER_BYTE = 8
CUT_OFF = KEY_PREFIX + b"\x02"  # how the key of every local set starts
_KEY_REPAIRED = Fault(
    Reason.DEVIATION, "a remuxer cut five bytes off a key; the checksum proves the repair"
)
_KEY_NOT_REPAIRED = Fault(
    Reason.KEY_CUT, "a set lacks the start of its key, and fails its checksum with it"
)


class PacketPolicy(Protocol):
    """A second opinion on what the checks find."""

    def judge(
        self, key: bytes, packet: Buffer, fault: Fault | None
    ) -> tuple[bool, list[Fault]]: ...

    def overdue(self) -> list[Fault]: ...

    def close(self) -> list[Fault]: ...


def key_of(packet: Buffer) -> bytes:
    """The packet's key with the registry version set to 1, since ST 336 says to ignore it."""
    return b"".join((packet[:7], b"\x01", packet[8:KEY_BYTES]))


def _packet_size(header: Buffer) -> int | None:
    """The size of the packet that starts here; None until its length has arrived."""
    if len(header) <= KEY_BYTES:
        return None
    first = header[KEY_BYTES]
    if 0x80 < first <= 0x88 and len(header) <= KEY_BYTES + (first & 0x7F):
        return None
    length, start = klv.read_length(header, KEY_BYTES)
    return start + length


def _truncated(is_known: bool, received: int, size: int | None) -> Fault:
    detail = f"a KLV packet ended after {received} of {size or 'its'} bytes"
    return Fault(Reason.TRUNCATED if is_known else Reason.KLV_SYNC, detail)


class KlvSplitter:
    """`checks` holds the known keys. Consume each iterator before the next call.

    Where `is_foreign` says that stray bytes begin another format, all from there is left in
    `foreign` for the caller to take.
    """

    def __init__(
        self,
        checks: Checks,
        max_packet_bytes: int,
        policy: PacketPolicy | None = None,
        is_foreign: IsForeign | None = None,
    ) -> None:
        self.foreign = b""
        self._checks = checks
        self.policy = policy
        self._is_foreign = is_foreign
        cut_keys = [key.removeprefix(CUT_OFF) for key in checks]
        self._cut_key = re.compile(
            b"|".join(re.escape(key[:2]) + b"." + re.escape(key[3:]) for key in cut_keys), re.S
        )
        starts = {key[:size] for key in (KEY_PREFIX, *cut_keys) for size in range(len(key))}
        self._key_starts = sorted(starts, key=len, reverse=True)
        self._max_bytes = max_packet_bytes
        self._buffer = bytearray()
        self._wanted = 0
        self._inner_packet: slice | None = None
        self._rescan_budget = 0
        self._skipped = 0
        self._after_failure = False

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    def feed(self, data: Buffer, starts_unit: bool = False) -> Iterable[Buffer | Fault]:
        """`starts_unit` marks the start of a datagram or PES packet: a likely place for a key."""
        if starts_unit and self._buffer and data[: len(KEY_PREFIX)] == KEY_PREFIX:
            self._note_inner_packet(data)
        self._buffer += data
        size = len(self._buffer)
        earned = self._rescan_budget + _RESCANS_PER_BYTE * len(data)
        self._rescan_budget = min(earned, _RESCANS_PER_BYTE * size)
        if size >= self._wanted:
            return self._scan()
        if self._inner_packet and size >= self._inner_packet.stop:
            inner, self._inner_packet = self._inner_packet, None
            packet = bytes(self._buffer[inner])
            if self._checks[key_of(packet)](packet) is None:
                return self._scan(give_up_before=inner.start)
        return ()

    def abandon(self) -> Iterator[Buffer | Fault]:
        """What follows does not continue what came: give up the unfinished packet."""
        yield from self._scan(give_up_before=len(self._buffer))
        self._skipped += len(self._buffer) * (not self._after_failure)
        self._buffer, self._wanted = bytearray(), 0
        yield from self._report_skipped()
        if self.policy:
            yield from self.policy.close()

    def _note_inner_packet(self, data: Buffer) -> None:
        """A sound packet inside an unfinished one shows that the outer one's length is wrong."""
        try:
            size = _packet_size(data[:_LONGEST_HEADER])
        except DecodeError:
            return
        if size and key_of(data) in self._checks:
            self._inner_packet = slice(len(self._buffer), len(self._buffer) + size)

    def _scan(self, give_up_before: int = 0) -> Iterator[Buffer | Fault]:
        data = self._buffer
        view = memoryview(data).toreadonly()
        at = self._wanted = 0
        whole_key = -1
        while at < len(data):
            if whole_key < at and (whole_key := data.find(KEY_PREFIX, at)) < 0:
                whole_key = len(data)
            cut_key = self._cut_key.search(data, at, whole_key) if whole_key > at else None
            start, lost = (cut_key.start(), CUT_OFF) if cut_key else (whole_key, b"")
            is_foreign = self._is_foreign(view[at:]) if start > at and self._is_foreign else False
            if is_foreign:
                self.foreign, at = bytes(view[at:]), len(data)
            if is_foreign or (is_foreign is None and not give_up_before):
                break
            if start == len(data):
                # The last bytes may be the start of a key.
                start -= next(len(key) for key in self._key_starts if data.endswith(key, at))
                self._skip(view[at:start])
                at = start
                break
            self._skip(view[at:start])
            header = lost + view[start : start + _LONGEST_HEADER]
            # Where to search on from if this is no packet: a known key holds no other.
            is_known = (key := key_of(header)) in self._checks
            at = start + (KEY_BYTES - len(lost) if is_known else len(KEY_PREFIX))
            try:
                size = self._checked_size(header)
            except DecodeError as error:
                if is_known:
                    yield error.fault
                    self._after_failure = True
                self._skip(view[start:at])
                continue
            end = start + (size or _LONGEST_HEADER) - len(lost)
            if size and end <= len(data):
                packet = lost + view[start:end] if lost else view[start:end]
                is_kept, faults = self._judge(key, packet, data, start, bool(lost))
            elif start < give_up_before:
                end = min(end, len(data))
                is_kept, faults = False, [_truncated(is_known, len(lost) + end - start, size)]
            else:
                at, self._wanted = start, end - start if size else 0
                break
            if is_known and faults and not is_kept:
                head = lost + view[start : min(end, start + _HEAD_BYTES)]
                faults = [replace(faults[0], head=head), *faults[1:]]
            yield from self._report_skipped()
            yield from faults
            self._after_failure = not is_kept
            if is_kept:
                # A small packet is copied, so that keeping it does not keep the whole buffer.
                yield packet if 2 * len(packet) > len(data) else bytes(packet)
            else:
                self._rescan_budget -= end - start
            if is_kept or self._rescan_budget <= 0:
                at = end
        self._buffer = data[at:]
        inner = self._inner_packet
        self._inner_packet = (
            slice(inner.start - at, inner.stop - at) if inner and inner.start > at else None
        )
        if self._skipped > self._max_bytes // 64:
            yield from self._report_skipped()

    def _checked_size(self, header: Buffer) -> int | None:
        size = _packet_size(header)
        if size is not None and size > self._max_bytes:
            detail = f"a KLV packet of {size} bytes is over the limit of {self._max_bytes}"
            raise DecodeError(detail, Reason.LIMIT)
        return size

    def _judge(
        self, key: bytes, packet: Buffer, data: bytearray, start: int, was_cut: bool
    ) -> tuple[bool, list[Fault]]:
        """Whether to keep a packet that is all here, and what to report."""
        if (check := self._checks.get(key)) is None:
            # With no checksum to vouch for the length, a known key inside shows a false one.
            if any(data.find(known, start + 1, start + len(packet)) >= 0 for known in self._checks):
                return False, [
                    Fault(Reason.KLV_SYNC, "a packet with an unknown key covers a known one")
                ]
            return True, []
        fault = check(packet)
        if was_cut and (fault is None or fault.reason is Reason.CRC):
            return fault is None, [_KEY_NOT_REPAIRED if fault else _KEY_REPAIRED]
        if self.policy:
            return self.policy.judge(key, packet, fault)
        return fault is None, [fault] if fault else []

    def _skip(self, data: Buffer) -> None:
        # The remains of a failed packet are already counted, and stuffing is no fault.
        if len(data) and not self._after_failure:
            stray = bytes(data)
            self._skipped += len(stray) - stray.count(0) - stray.count(0xFF)

    def _report_skipped(self) -> Iterator[Fault]:
        if self._skipped:
            yield Fault(Reason.KLV_SYNC, f"{self._skipped} bytes were no part of a KLV packet")
            self._skipped = 0
