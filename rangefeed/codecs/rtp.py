"""RTP (RFC 3550): the header, and a window that puts datagrams in order and has gaps mended."""

import struct
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

from rangefeed.codecs.faults import Fault, Reason

MPEG_TS = 33
_HEADER = struct.Struct(">BBHII")
_MAX_DROPOUT = 3000  # RFC 3550, A.1: a longer jump is a restart, not a loss
_STRAY_PATIENCE = 3  # datagrams in sequence, after which a stray is taken to have no fellow
# Bounds on the wait for a repair. Two matrices of 10 × 10 pass in 4 s at 0.5 Mbit/s.
MAX_REPAIR_WAIT_S = 4.0
MAX_SPAN = 3072  # sequence numbers
_MAX_HELD_BYTES = 8 * 2**20
MAX_KEPT_BYTES = 9000  # a larger payload takes no part in repairs
_KEPT = 128  # payloads kept once passed on, besides the mender's reach

Lookup = Callable[[int], bytes | None]


class Packet(NamedTuple):
    payload_type: int
    sequence: int
    sender: int
    payload: bytes


def parse(datagram: bytes) -> Packet | None:
    """None if this is not RTP version 2."""
    if len(datagram) < _HEADER.size or datagram[0] >> 6 != 2:
        return None
    flags, kind, sequence, _, sender = _HEADER.unpack_from(datagram)
    start = _HEADER.size + 4 * (flags & 0x0F)
    if flags & 0x10:
        start += 4 + 4 * int.from_bytes(datagram[start + 2 : start + 4])
    end = len(datagram) - (datagram[-1] if flags & 0x20 else 0)
    return Packet(kind & 0x7F, sequence, sender, datagram[start:end]) if start <= end else None


def is_control(datagram: bytes) -> bool:
    """RTCP, which may share the media's port (RFC 5761). Its first length must fit."""
    if len(datagram) < 8 or datagram[0] >> 6 != 2 or not 192 <= datagram[1] <= 223:
        return False
    return 4 + 4 * int.from_bytes(datagram[2:4]) <= len(datagram)


def encode(payload: bytes, sequence: int, timestamp: int, sender: int = 1) -> bytes:
    return _HEADER.pack(0x80, MPEG_TS, sequence % 2**16, timestamp % 2**32, sender) + payload


def distance(sequence: int, origin: int) -> int:
    """How far `sequence` is ahead of `origin`, across the wrap; negative if behind."""
    return (sequence - origin + 2**15) % 2**16 - 2**15


class Mender(Protocol):
    """Rebuilds missing payloads from those around them."""

    @property
    def reach(self) -> int:
        """How far apart the datagrams of one repair can be; 0 while there are no repairs."""

    def review(self, lookup: Lookup, newest: int, now: float) -> None:
        """Called after each batch."""

    def distrust(self) -> None:
        """The media have started a new sequence."""

    def may_yet_mend(self, missing: int, newest: int) -> bool: ...

    def mend(self, missing: list[int], lookup: Lookup) -> Iterator[tuple[int, bytes]]:
        """`lookup` must know each payload before the next is asked for."""


class _Held(NamedTuple):
    payload: bytes
    since: float
    misfit: int = 0  # how far its number was from following those that came just before


def _one_bit_apart(sequence: int, other: int) -> bool:
    return (sequence ^ other % 2**16).bit_count() == 1


class Reorderer:
    """Waits for a missing datagram until `window` others are held or `wait_s` has passed, and
    beyond that for as long as `mender` may yet rebuild it. Call `settle` after each batch."""

    def __init__(self, window: int, wait_s: float, mender: Mender | None = None) -> None:
        self.repaired = 0
        self.lost_for_good = 0
        self._window = window
        self._wait_s = wait_s
        self._mender = mender
        self._reach = 0
        self._held: dict[int, _Held] = {}
        self._held_bytes = 0
        self._aliases: dict[int, int] = {}  # by number: whose turn it took, if one bit away
        self._passed: deque[bytes | None] = deque(maxlen=_KEPT)  # those just before `_next`
        self._latest: deque[int] = deque(maxlen=2)
        self._latest_at: float | None = None  # None once the pause after it has been dealt with
        self._next = 0
        self._top = 0  # the highest number held, if any is
        self._sender: int | None = None
        self._started = False  # the first to arrive may not be the first sent
        self._is_paused = False
        self._lone: int | None = None  # passed on with no other to bear out its number
        self._stray: Packet | None = None
        self._since_stray = 0

    def add(self, packet: Packet, now: float) -> Iterator[bytes | Fault]:
        sequence = packet.sequence
        self._latest_at = now
        if self._sender is None or self._is_paused or self._lone is not None:
            self._find_place(packet)
        ahead = distance(sequence, self._next)
        if packet.sender != self._sender or (ahead and abs(ahead) > 2 * self._window + self._span):
            yield from self._add_stray(packet, now)
            return
        if self._stray:
            self._since_stray += 1
            if self._since_stray >= _STRAY_PATIENCE:
                yield self._drop_stray(self._stray)
        if self._started and not ahead and not self._held:
            self._latest.append(sequence)
            yield self._pass(packet.payload)
            return
        if ahead < 0 and self._started:
            yield _late(sequence)
        else:
            yield from self._place(packet, now)
        self._latest.append(sequence)
        if self._started:
            yield from self._release()
        while self._is_overfull():
            yield from self._give_up()

    def settle(self, now: float) -> Iterator[bytes | Fault]:
        """Mends what can be mended, and gives up on what cannot be any more."""
        if self._mender is None or self._sender is None:
            return
        self._mender.review(self._lookup, self._newest, now)
        if self._reach != self._mender.reach:
            self._reach = self._mender.reach
            self._passed = deque(self._passed, _KEPT + self._reach)
        # Only the datagram after it shows whether one out of turn follows a loss or is damaged.
        last = self._held.get(self._latest[-1]) if self._latest else None
        if not (last and last.misfit and _one_bit_apart(self._latest[-1], self._latest[0] + 1)):
            yield from self._mend(now)
        while len(self._held) > self._window and not self._may_yet_mend():
            yield from self._give_up()

    def expire(self, now: float) -> Iterator[bytes | Fault]:
        yield from self.settle(now)
        if self._latest_at is not None and now - self._latest_at >= self._wait_s:
            self._latest_at = None
            yield from self._mend(now, has_ended=True)
        while self._held:
            waited = now - min(held.since for held in self._held.values())
            if waited < self._wait_s or (waited < MAX_REPAIR_WAIT_S and self._may_yet_mend()):
                return
            yield from self._give_up()

    def restart(self) -> Iterator[bytes | Fault]:
        """Release all. What comes next is a new sequence, unless it plainly goes on with this."""
        while self._held:
            yield from self._give_up(has_ended=True)
        yield from self._mend(0.0, has_ended=True)
        self._is_paused = True

    @property
    def _span(self) -> int:
        return distance(self._top, self._next) + 1 if self._held else 0

    @property
    def _newest(self) -> int:
        return self._top if self._held else (self._next - 1) % 2**16

    def _find_place(self, packet: Packet) -> None:
        is_same_sender, lone = packet.sender == self._sender, self._lone
        if (
            is_same_sender
            and lone is not None
            and 0 <= distance(lone, packet.sequence) <= 2 * self._window
            and _one_bit_apart(lone, packet.sequence - 1)
            and self._payload((packet.sequence - 1) % 2**16) is None
            and self._payload(packet.sequence) != packet.payload
        ):
            # The lone datagram was the one before this, under a damaged number.
            self._next = packet.sequence
            self._passed.clear()
        goes_on = is_same_sender and 0 <= distance(packet.sequence, self._next) <= self._window
        if self._sender is None or (self._is_paused and not goes_on):
            self._sender, self._next, self._started = packet.sender, packet.sequence, False
            self._passed.clear()
            self._latest.clear()
            self._aliases.clear()
            if self._mender:
                self._mender.distrust()
        self._is_paused, self._lone = False, None

    def _place(self, packet: Packet, now: float) -> Iterator[Fault]:
        sequence, latest = packet.sequence, self._latest
        if latest and latest[-1] in self._held and distance(latest[-1], sequence) >= 0:
            turns = (sequence - 1, latest[0] + 1)[: len(latest)]
            self._note_alias(latest[-1], turns)
        misfit = min((abs(distance(sequence, other + 1)) for other in latest), default=0)
        if (rival := self._held.get(sequence)) and not (
            rival.payload != packet.payload and self._renumber(sequence)
        ):
            yield _late(sequence)
            # Of two with one number, the one that came far out of turn has a damaged header.
            if rival.misfit <= misfit:
                return
            now = self._take(sequence).since
        self._hold(sequence, _Held(packet.payload, now, misfit))
        if latest and distance(sequence, latest[-1]) < 0:
            self._note_alias(sequence, [latest[-1] + 1])

    def _note_alias(self, sequence: int, turns: Iterable[int]) -> None:
        near = {turn % 2**16 for turn in turns if _one_bit_apart(sequence, turn)}
        if len(awaited := list(filter(self._is_awaited, near))) == 1:
            self._aliases[sequence] = awaited[0]
        if len(self._aliases) > _KEPT:
            del self._aliases[next(iter(self._aliases))]

    def _drop_impostors(self, sequence: int, payload: bytes) -> None:
        """A repair can show that its datagram did come, under another number."""
        for number in [n for n, alias in self._aliases.items() if alias == sequence]:
            if self._payload(number) == payload and number in self._held:
                self._take(number)
            elif self._payload(number) == payload:
                self._passed[distance(number, self._next)] = None

    def _is_awaited(self, sequence: int) -> bool:
        is_past = self._started and distance(sequence, self._next) < 0
        return not is_past and sequence not in self._held

    def _renumber(self, sequence: int) -> bool:
        """Moves a datagram to the number whose turn it took, if nothing else has come for that."""
        alias = self._aliases.get(sequence)
        if alias is None or not self._is_awaited(alias):
            return False
        self._hold(alias, self._take(sequence))
        return True

    def _hold(self, sequence: int, held: _Held) -> None:
        if not self._held or distance(sequence, self._top) > 0:
            self._top = sequence
        if not self._started and distance(sequence, self._next) < 0:
            self._next = sequence
        self._aliases.pop(sequence, None)
        self._held[sequence] = held
        self._held_bytes += len(held.payload)

    def _take(self, sequence: int) -> _Held:
        held = self._held.pop(sequence)
        self._held_bytes -= len(held.payload)
        if sequence == self._top and self._held:
            self._top = max(self._held, key=lambda other: distance(other, self._next))
        return held

    def _lookup(self, sequence: int) -> bytes | None:
        """A datagram that may be a missing one under a damaged number must not go into a repair."""
        alias = self._aliases.get(sequence)
        is_in_doubt = alias is not None and self._payload(alias) is None
        return None if is_in_doubt else self._payload(sequence)

    def _payload(self, sequence: int) -> bytes | None:
        if held := self._held.get(sequence):
            return held.payload
        behind = -distance(sequence, self._next)
        return self._passed[-behind] if 0 < behind <= len(self._passed) else None

    def _is_overfull(self) -> bool:
        if len(self._held) <= self._window:
            return self._span > 2 * self._window + MAX_SPAN
        is_left_to_settle = self._mender and self._mender.reach
        return not is_left_to_settle or self._span > MAX_SPAN or self._held_bytes > _MAX_HELD_BYTES

    def _may_yet_mend(self) -> bool:
        if self._mender is None or not self._started:
            return False
        return self._mender.may_yet_mend(self._next, self._top)

    def _mend(self, now: float, has_ended: bool = False) -> Iterator[bytes]:
        """Only a datagram that a later one has overtaken is missing, until the sender pauses."""
        reach, before = self._mender.reach if self._mender else 0, None
        while self._mender and reach and before != self._next and (self._held or has_ended):
            before = self._next
            ahead = range(
                0 if self._started else -1, reach if has_ended else min(reach, self._span)
            )
            missing = [n for at in ahead if (n := (before + at) % 2**16) not in self._held]
            for sequence, payload in self._mender.mend(missing, self._lookup):
                # What precedes the first datagram may have been sent before anyone listened.
                self.repaired += distance(sequence, before) >= 0
                self._drop_impostors(sequence, payload)
                self._hold(sequence, _Held(payload, now))
            if self._started:
                yield from self._release()

    def _add_stray(self, packet: Packet, now: float) -> Iterator[bytes | Fault]:
        """One stray is damage; two that belong together follow a dropout or a restart."""
        stray = self._stray
        apart = abs(distance(packet.sequence, stray.sequence)) if stray else 0
        if stray is None or stray.sender != packet.sender or not 0 < apart <= self._window:
            yield from [self._drop_stray(stray)] if stray else ()
            self._stray, self._since_stray = packet, 0
            return
        self._stray = None
        yield from self.restart()
        first = min(stray.sequence, packet.sequence, key=lambda n: distance(n, self._next))
        if packet.sender == self._sender and 0 < distance(first, self._next) <= _MAX_DROPOUT:
            yield self._skip_to(first)
        yield from self.add(stray, now)
        yield from self.add(packet, now)

    def _drop_stray(self, stray: Packet) -> Fault:
        self._stray = None
        return Fault(Reason.RTP_LATE, f"RTP datagram {stray.sequence} fits no sequence")

    def _give_up(self, has_ended: bool = False) -> Iterator[bytes | Fault]:
        """Gets past the first gap, by a repair if there is one."""
        before = self._next
        yield from self._mend(self._held[self._top].since, has_ended)
        if self._started and self._next != before:
            return
        if self._started or (self._top - 1) % 2**16 not in self._held:
            self._renumber(self._top)
        first = min(self._held, key=lambda sequence: distance(sequence, self._next))
        self._lone = first if len(self._held) == 1 else None
        if self._started and first != self._next:
            yield self._skip_to(first)
        self._next, self._started = first, True
        yield from self._release()

    def _skip_to(self, sequence: int) -> Fault:
        lost, self._next = distance(sequence, self._next), sequence
        self.lost_for_good += lost
        self._passed.extend([None] * lost)
        return Fault(Reason.RTP_LOSS, f"{lost} RTP datagrams before {sequence} are missing", lost)

    def _release(self) -> Iterator[bytes]:
        while self._next in self._held:
            yield self._pass(self._take(self._next).payload)

    def _pass(self, payload: bytes) -> bytes:
        self._passed.append(payload if len(payload) <= MAX_KEPT_BYTES else None)
        self._next = (self._next + 1) % 2**16
        return payload


def _late(sequence: int) -> Fault:
    return Fault(Reason.RTP_LATE, f"RTP datagram {sequence} came late or twice")
