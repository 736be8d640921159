"""Cuts a byte stream into checked KLV packets, and finds the next packet after damage.

Bytes come in pieces of any size, and are buffered until a packet is whole. KLV has no sync word
but the four bytes that begin every key, and those may occur in a value too. So the splitter finds
a key, reads the length behind it, waits for that many bytes, and runs the key's checksum.

A length cannot be trusted until that checksum has passed. Three rules limit what a wrong one costs:

- When a packet fails or is given up, its bytes are searched again for valid packets that the length
  covered. At most 8 bytes are searched again for each byte of input, so the work stays linear.
- While a packet is unfinished, a valid one may arrive inside it, at the start of a datagram or PES
  packet. That shows the outer length to be wrong, and ends the wait.
- A length over the limit is refused at once.

The caller also ends the wait, with `abandon`, when it knows that bytes were lost.

One kind of damage is repaired. FFmpeg takes five bytes off each PES packet of synchronous metadata,
whether or not they are a cell header. A known key that has lost them is made whole again, and the
packet is kept if its checksum then passes.
"""

import re
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Protocol

from rangefeed.codecs import klv
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.klv import KEY_BYTES, KEY_PREFIX, Buffer

# For each known key, a function that returns the fault in a packet's checksum, if there is one.
Checks = Mapping[bytes, Callable[[Buffer], Fault | None]]
# Says whether bytes begin a format other than KLV; None if too few have come to tell.
IsForeign = Callable[[Buffer], bool | None]

_LONGEST_HEADER = KEY_BYTES + 1 + klv.MAX_LENGTH_BYTES  # a key and a BER length
_HEAD_BYTES = _LONGEST_HEADER + 10  # and a time stamp, with its tag and length
_RESCANS_PER_BYTE = 8
LOCAL_SET_PREFIX = KEY_PREFIX + b"\x02"  # the first five bytes of every local set's key
_KEY_REPAIRED = Fault(
    Reason.DEVIATION, "a remuxer cut five bytes off a key; the checksum proves the repair"
)
_KEY_NOT_REPAIRED = Fault(
    Reason.KEY_CUT, "a set lacks the start of its key, and fails its checksum with it"
)
_COVERS_KNOWN_KEY = Fault(Reason.KLV_SYNC, "a packet with an unknown key covers a known one")


class PacketPolicy(Protocol):
    """Decides what a failed checksum means, and may hold its fault back until the cause is clear.

    `pipeline/ingest/checksums.py` has the one that tells a faulty producer from a faulty link.
    """

    def judge(self, key: bytes, packet: Buffer, fault: Fault | None) -> tuple[bool, list[Fault]]:
        """Returns whether to keep a packet, given what its check found, and what to report."""

    def close(self) -> list[Fault]:
        """Returns every fault that is still held back."""


def key_of(packet: Buffer) -> bytes:
    """Returns a packet's key with the registry version set to 1, since ST 336 says to ignore it."""
    return b"".join((packet[:7], b"\x01", packet[8:KEY_BYTES]))


def _packet_size(header: Buffer) -> int | None:
    """Returns the size of the packet that starts here, or None until its length has arrived."""
    if len(header) <= KEY_BYTES:
        return None
    length_bytes = header[KEY_BYTES] - klv.LONG_FORM
    if 0 < length_bytes <= klv.MAX_LENGTH_BYTES and len(header) <= KEY_BYTES + length_bytes:
        return None
    length, start = klv.read_length(header, KEY_BYTES)
    return start + length


def _truncated(is_known: bool, received: int, size: int | None) -> Fault:
    """Returns the fault for a packet that was given up.

    If its key is unknown, the bytes may not have been a packet at all, so it counts as lost sync.
    """
    detail = f"a KLV packet ended after {received} of {size or 'its'} bytes"
    return Fault(Reason.TRUNCATED if is_known else Reason.KLV_SYNC, detail)


class KlvSplitter:
    """Buffers one stream of KLV bytes, and yields its packets and the faults between them.

    The known keys are those in `checks`. A packet with another key passes unchecked, unless it has
    a known key inside it. If `is_foreign` says that stray bytes begin another format, everything
    from there is left in `foreign` for the caller.

    Consume each iterator that a method returns before making the next call.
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
        # Matches a known key that has lost its first five bytes, whatever its registry version.
        cut_keys = [key.removeprefix(LOCAL_SET_PREFIX) for key in checks]
        self._cut_key = re.compile(
            b"|".join(re.escape(key[:2]) + b"." + re.escape(key[3:]) for key in cut_keys), re.S
        )
        # What the end of the buffer may look like when a key is split across two calls.
        starts = {key[:size] for key in (KEY_PREFIX, *cut_keys) for size in range(len(key))}
        self._key_starts = sorted(starts, key=len, reverse=True)
        self._max_bytes = max_packet_bytes
        self._buffer = bytearray()
        self._wanted = 0  # the size that the buffer must reach before a scan is worthwhile
        self._inner_packet: slice | None = None  # a known packet inside the unfinished one
        self._rescan_budget = 0  # bytes of failed packets that may still be searched again
        self._skipped = 0  # stray bytes that are not yet reported
        self._after_failure = False  # stray bytes are then the remains of the failed packet

    @property
    def buffered(self) -> int:
        """The number of bytes that wait for the rest of their packet."""
        return len(self._buffer)

    def feed(self, data: Buffer, starts_unit: bool = False) -> Iterable[Buffer | Fault]:
        """Takes the next bytes, and yields the packets and faults that they complete.

        `starts_unit` marks the start of a datagram or PES packet: a likely place for a key.
        """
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
        """Gives up the unfinished packet, since the next bytes will not continue it.

        Yields its fault, and any valid packets that its length had covered.
        """
        yield from self._scan(give_up_before=len(self._buffer))
        self._skipped += len(self._buffer) * (not self._after_failure)
        self._buffer, self._wanted = bytearray(), 0
        yield from self._report_skipped()
        if self.policy:
            yield from self.policy.close()

    def _note_inner_packet(self, data: Buffer) -> None:
        """Notes where a known packet lies inside the unfinished one, to check it when whole."""
        try:
            size = _packet_size(data[:_LONGEST_HEADER])
        except DecodeError:
            return
        if size and key_of(data) in self._checks:
            self._inner_packet = slice(len(self._buffer), len(self._buffer) + size)

    def _scan(self, give_up_before: int = 0) -> Iterator[Buffer | Fault]:
        """Yields the buffer's packets and faults, and keeps only what is still unfinished.

        An unfinished packet that starts before `give_up_before` is not waited for.
        """
        data = self._buffer
        view = memoryview(data).toreadonly()
        at = self._wanted = 0
        whole_key = -1  # the offset of the next key prefix, kept so that no byte is searched twice
        while at < len(data):
            if whole_key < at and (whole_key := data.find(KEY_PREFIX, at)) < 0:
                whole_key = len(data)
            cut_key = self._cut_key.search(data, at, whole_key) if whole_key > at else None
            start, lost = (cut_key.start(), LOCAL_SET_PREFIX) if cut_key else (whole_key, b"")
            if start > at:
                at = self._skip_to_key(view, at, start, may_wait=not give_up_before)
                if at != start or at == len(data):
                    break
            at = yield from self._read_packet(view, start, lost, may_wait=start >= give_up_before)
            if at == start:
                break
        self._buffer = data[at:]
        inner, self._inner_packet = self._inner_packet, None
        if inner and inner.start > at:
            self._inner_packet = slice(inner.start - at, inner.stop - at)
        if self._skipped > self._max_bytes // 64:  # a stream with no packets at all is reported too
            yield from self._report_skipped()

    def _skip_to_key(self, view: memoryview, at: int, key_at: int, may_wait: bool) -> int:
        """Passes over stray bytes, up to the next key or the buffer's end, and returns the offset.

        It stops short if more input is needed to tell what the bytes are. If they begin a foreign
        format, it takes the whole rest of the buffer.
        """
        is_foreign = self._is_foreign(view[at:]) if self._is_foreign else False
        if is_foreign:
            self.foreign = bytes(view[at:])
            return len(view)
        if is_foreign is None and may_wait:
            return at
        if key_at == len(view):  # there is no key, but the last bytes may be the start of one
            key_at -= next(len(key) for key in self._key_starts if self._buffer.endswith(key, at))
        self._skip(view[at:key_at])
        return key_at

    def _read_packet(
        self, view: memoryview, start: int, lost: bytes, may_wait: bool
    ) -> Generator[Buffer | Fault, None, int]:
        """Yields the packet whose key is at `start`, or its faults, and returns where to scan on.

        That is `start` itself if the packet is unfinished and is waited for. `lost` holds the bytes
        that were cut off the front of the key, if any were.
        """
        header = lost + view[start : start + _LONGEST_HEADER]
        is_known = (key := key_of(header)) in self._checks
        # If the packet fails, the search resumes here. No other key can begin within a known one.
        after_key = start + (KEY_BYTES - len(lost) if is_known else len(KEY_PREFIX))
        try:
            size = self._checked_size(header)
        except DecodeError as error:
            if is_known:
                yield error.fault
                self._after_failure = True
            self._skip(view[start:after_key])
            return after_key
        end = start + (size or _LONGEST_HEADER) - len(lost)
        if size and end <= len(view):
            packet = lost + view[start:end] if lost else view[start:end]
            is_kept, faults = self._judge(key, packet, start, bool(lost))
        elif may_wait:
            self._wanted = end - start if size else 0
            return start
        else:
            end = min(end, len(view))
            is_kept, faults = False, [_truncated(is_known, len(lost) + end - start, size)]
        if is_known and faults and not is_kept:
            head = lost + view[start : min(end, start + _HEAD_BYTES)]
            faults = [replace(faults[0], head=head), *faults[1:]]
        yield from self._report_skipped()
        yield from faults
        self._after_failure = not is_kept
        if is_kept:
            # A small packet is copied, so that keeping it does not keep the whole buffer.
            yield packet if 2 * len(packet) > len(view) else bytes(packet)
            return end
        self._rescan_budget -= end - start
        return after_key if self._rescan_budget > 0 else end

    def _checked_size(self, header: Buffer) -> int | None:
        size = _packet_size(header)
        if size is not None and size > self._max_bytes:
            detail = f"a KLV packet of {size} bytes is over the limit of {self._max_bytes}"
            raise DecodeError(detail, Reason.LIMIT)
        return size

    def _judge(
        self, key: bytes, packet: Buffer, start: int, was_cut: bool
    ) -> tuple[bool, list[Fault]]:
        """Returns whether to keep a packet that has arrived in full, and what to report."""
        if (check := self._checks.get(key)) is None:
            # With no checksum to vouch for the length, a known key inside shows that it is wrong.
            end = start + len(packet)
            if any(self._buffer.find(known, start + 1, end) >= 0 for known in self._checks):
                return False, [_COVERS_KNOWN_KEY]
            return True, []
        fault = check(packet)
        if was_cut and (fault is None or fault.reason is Reason.CRC):
            return fault is None, [_KEY_NOT_REPAIRED if fault else _KEY_REPAIRED]
        if self.policy:
            return self.policy.judge(key, packet, fault)
        return fault is None, [fault] if fault else []

    def _skip(self, data: Buffer) -> None:
        """Counts stray bytes, but not stuffing (00, FF) or the remains of a failed packet."""
        if len(data) and not self._after_failure:
            stray = bytes(data)
            self._skipped += len(stray) - stray.count(0) - stray.count(0xFF)

    def _report_skipped(self) -> Iterator[Fault]:
        if self._skipped:
            yield Fault(Reason.KLV_SYNC, f"{self._skipped} bytes were no part of a KLV packet")
            self._skipped = 0
