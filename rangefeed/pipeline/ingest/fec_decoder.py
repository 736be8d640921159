"""Rebuilds lost RTP packets from ST 2022-1 parity, and says how long that is worth waiting for.

Parity packets come in (see `codecs/fec.py` for the matrix). Row and column parity are two streams,
each stored by the first sequence number covered. The media stay in the jitter buffer, which passes
in a `Lookup` for them. Until it asks for a missing packet, parity is only stored and verified.

XOR gives an answer whatever goes in, and parity does not name the stream that it protects. So
three checks keep a repair from making up data:

- No parity is used until a packet of it has matched a whole row or column of the media. A match in
  one stream also admits the other, unless that has failed its own check. A stream's match is
  forgotten when it or the media restart.
- A parity packet is used only if its neighbours confirm its base, which may be corrupt.
- Where a row and a column both give an answer, the two must agree.

A parity stream is dropped when it falls silent, or if it has matched and is far behind the media.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from rangefeed.bounded import BoundedDict
from rangefeed.codecs import fec
from rangefeed.codecs.fec import FecPacket
from rangefeed.codecs.rtp import distance

# Bounds on the wait for a repair. Two matrices of 10 × 10 take about 4 s at 0.5 Mbit/s.
MAX_REPAIR_WAIT_S = 4.0
MAX_SPAN = 3072  # sequence numbers
MAX_PAYLOAD_BYTES = 9000  # a larger payload takes no part in repairs
_MAX_PARITIES = 1024  # stored for the rows, and as many for the columns
_MAX_ROWS = 20  # of a matrix within the standard's limits
_MAX_UNVERIFIED = 64  # parity packets that wait for their media, to be checked against it

Lookup = Callable[[int], bytes | None]  # the media payload with a sequence number, if it is at hand


class FecMatrix(NamedTuple):
    """The size of a sender's FEC matrix: L columns by D rows."""

    columns: int
    rows: int | None  # None while only row parity has come


@dataclass(slots=True)
class _FecStream:
    """The row parity or the column parity of a source, since it last restarted."""

    newest: FecPacket  # the one with the highest base
    last_arrival: float = 0.0
    count: int = 0
    by_base: dict[int, FecPacket] = field(default_factory=lambda: BoundedDict(_MAX_PARITIES))
    unverified: list[FecPacket] = field(default_factory=list)
    matches: bool | None = None  # whether it fits the media; None until that could be checked

    def is_continued_by(self, parity: FecPacket) -> bool:
        """Whether a parity packet belongs to this stream, and does not show a restart.

        It must have the same shape and a base nearby, be a whole number of rows from the newest if
        it is a row, and not contradict a stored packet.
        """
        newest, ahead = self.newest, distance(parity.base, self.newest.base)
        return (
            (parity.offset, parity.size) == (newest.offset, newest.size)
            and -4 * parity.offset * parity.size <= ahead <= MAX_SPAN
            and not (parity.offset == 1 and ahead % parity.size)
            and self.by_base.get(parity.base, parity) == parity
        )

    def add(self, parity: FecPacket, now: float) -> None:
        """Stores a parity packet, and drops those more than `MAX_SPAN` behind the newest."""
        self.by_base[parity.base], self.last_arrival = parity, now
        self.count += 1
        if distance(parity.base, self.newest.base) > 0:
            self.newest = parity
        if not self.matches and len(self.unverified) < _MAX_UNVERIFIED:
            self.unverified.append(parity)
        while distance(self.newest.base, oldest := next(iter(self.by_base))) > MAX_SPAN:
            del self.by_base[oldest]

    def covering(self, sequence: int) -> list[FecPacket]:
        """Returns the stored parity packets that cover a sequence number. One is normal."""
        offset, size = self.newest.offset, self.newest.size
        bases = ((sequence - index * offset) % 2**16 for index in range(size))
        return [self.by_base[base] for base in bases if base in self.by_base]

    def is_base_confirmed(self, parity: FecPacket) -> bool:
        """Whether a parity packet's base overlaps no other packet and fits its neighbours.

        Rows need no neighbours here, as `is_continued_by` has checked their alignment.
        """
        if any(len(self.covering(end)) > 1 for end in (parity.base, parity.members[-1])):
            return False
        columns, matrix = parity.offset, parity.offset * parity.size
        # The bases of this column in other matrices, or of two other columns in this matrix.
        same_column = [(n * matrix,) for n in (-2, -1, 1, 2)]
        same_matrix = [(-1, 1), (1, columns - 1), (-1, 1 - columns)]
        return columns == 1 or any(
            all((parity.base + offset) % 2**16 in self.by_base for offset in offsets)
            for offsets in same_column + same_matrix
        )

    def verify(self, lookup: Lookup, newest_media: int) -> None:
        """Checks waiting parity against the media, and keeps any whose media are still to come."""
        unverified, self.unverified = self.unverified, []
        for parity in unverified:
            payloads = [payload for n in parity.members if (payload := lookup(n)) is not None]
            if len(payloads) == parity.size:
                self.matches = parity.recover(payloads) == b""
                if self.matches:
                    self.unverified = []
                    return
            elif 0 < distance(parity.members[-1], newest_media) <= MAX_SPAN:
                self.unverified.append(parity)


class FecDecoder:
    """Stores one source's parity, verifies it against the media, and rebuilds missing payloads."""

    def __init__(self) -> None:
        self.packets = 0  # parity packets received, usable or not
        self._streams: dict[bool, _FecStream] = {}  # by `is_row`

    @property
    def matrix(self) -> FecMatrix | None:
        """The sender's matrix, or None while no parity is coming."""
        if columns := self._streams.get(False):
            return FecMatrix(columns.newest.offset, columns.newest.size)
        return FecMatrix(rows.newest.size, None) if (rows := self._streams.get(True)) else None

    @property
    def matches(self) -> bool | None:
        """Whether row or column parity fits the media, or None until that could be checked."""
        verdicts = [s.matches for s in self._streams.values() if s.matches is not None]
        return any(verdicts) if verdicts else None

    @property
    def reach(self) -> int:
        """How many sequence numbers one repair can span, or 0 while no parity is coming."""
        return max((s.newest.offset * s.newest.size for s in self._streams.values()), default=0)

    def add(self, parity: FecPacket, now: float) -> None:
        """Stores a parity packet. One that does not continue its stream starts a new one."""
        self.packets += 1
        if parity.offset * parity.size > fec.MAX_MATRIX or len(parity.payload) > MAX_PAYLOAD_BYTES:
            return
        stream = self._streams.get(parity.is_row)
        if stream is None or not stream.is_continued_by(parity):
            stream = self._streams[parity.is_row] = _FecStream(parity)
        stream.add(parity, now)

    def reset_verification(self) -> None:
        """Requires all parity to be verified again, because the media have restarted."""
        for stream in self._streams.values():
            # Sample all that is stored, as the newest may be far ahead of the media read so far.
            stored = list(stream.by_base.values())
            stream.matches, stream.unverified = None, stored[:: 1 + len(stored) // _MAX_UNVERIFIED]

    def update(self, lookup: Lookup, newest: int, now: float) -> None:
        """Drops stale parity and verifies the rest. `newest` is the media's highest number."""
        for is_row, stream in list(self._streams.items()):
            is_left_behind = distance(newest, stream.newest.base) > MAX_SPAN
            if now - stream.last_arrival > MAX_REPAIR_WAIT_S or (stream.matches and is_left_behind):
                del self._streams[is_row]
            elif stream.unverified:
                stream.verify(lookup, newest)

    def may_yet_recover(self, missing: int, newest: int) -> bool:
        """Whether parity that could rebuild `missing` may still arrive.

        This goes by how far the parity has got, and not only by the media's `newest` number, since
        their sockets may be read in either order.
        """
        if self.matches is False or not self._streams:
            return False
        rows, columns, reach = self._streams.get(True), self._streams.get(False), self.reach
        # The column parity has not yet passed this matrix.
        if columns and distance(columns.newest.base, missing) < columns.newest.offset:
            return True
        # Nor has the row parity, which may repair another gap in the same column.
        if rows and distance(rows.newest.base + rows.newest.size, missing) < reach:
            return True
        # The first column packets come up to two matrices after the first row packets.
        columns_may_start = rows and not columns and rows.count <= 2 * _MAX_ROWS
        return bool(columns_may_start) or distance(newest, missing) < reach

    def recover(self, missing: list[int], lookup: Lookup) -> Iterator[tuple[int, bytes]]:
        """Yields each missing packet that can be rebuilt, as (sequence number, payload).

        One repair can make another possible, so it goes round until none is gained. The caller must
        make each payload known to `lookup` before it asks for the next.
        """
        # A burst can hit every column of the first matrix, so that none can be verified. One
        # verified stream therefore vouches for the other, unless that has failed.
        usable = [
            stream
            for stream in self._streams.values()
            if stream.matches or (self.matches and stream.matches is None and stream.count > 1)
        ]
        before = None
        while usable and missing != before:
            before, missing = missing, []
            for sequence in before:
                if payload := _rebuild(sequence, usable, lookup):
                    yield sequence, payload
                else:
                    missing.append(sequence)


def _rebuild(sequence: int, usable: list[_FecStream], lookup: Lookup) -> bytes | None:
    """Returns a missing payload, if its row or its column gives one and they do not disagree."""
    answers = set()
    for stream in usable:
        for parity in stream.covering(sequence):
            others = [lookup(member) for member in parity.members if member != sequence]
            payloads = [payload for payload in others if payload is not None]
            if len(payloads) == len(others) and stream.is_base_confirmed(parity):
                answers.add(parity.recover(payloads))
    answers.discard(None)
    return answers.pop() if len(answers) == 1 else None
