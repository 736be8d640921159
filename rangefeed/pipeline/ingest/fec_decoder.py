"""Rebuilds lost RTP datagrams from ST 2022-1 parity, and says how long that is worth waiting for.

XOR gives an answer whatever goes in, and parity does not name its stream. So parity is used only
once some of it has matched a whole row or column of this stream, and must match again after either
side starts anew. Until something is missing, it is only stored.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from rangefeed.bounded import BoundedDict
from rangefeed.codecs import fec
from rangefeed.codecs.fec import FecPacket
from rangefeed.codecs.rtp import distance
from rangefeed.pipeline.ingest.jitter_buffer import (
    MAX_PAYLOAD_BYTES,
    MAX_REPAIR_WAIT_S,
    MAX_SPAN,
    Lookup,
)

_MAX_PARITIES = 1024  # of each direction
_MAX_ROWS = 20
_MAX_UNVERIFIED = 64  # parity packets that wait for their media, to be tried against it


class FecMatrix(NamedTuple):
    columns: int
    rows: int | None  # None while only row parity has come


@dataclass(slots=True)
class _FecStream:
    """The parity of one direction, since it last started anew."""

    newest: FecPacket
    last_arrival: float = 0.0
    count: int = 0
    by_base: dict[int, FecPacket] = field(default_factory=lambda: BoundedDict(_MAX_PARITIES))
    unverified: list[FecPacket] = field(default_factory=list)
    matches: bool | None = None  # the media; None until that could be tried

    def is_continued_by(self, parity: FecPacket) -> bool:
        newest, ahead = self.newest, distance(parity.base, self.newest.base)
        return (
            (parity.offset, parity.size) == (newest.offset, newest.size)
            and -4 * parity.offset * parity.size <= ahead <= MAX_SPAN
            and not (parity.offset == 1 and ahead % parity.size)
            and self.by_base.get(parity.base, parity) == parity
        )

    def add(self, parity: FecPacket, now: float) -> None:
        self.by_base[parity.base], self.last_arrival = parity, now
        self.count += 1
        if distance(parity.base, self.newest.base) > 0:
            self.newest = parity
        if not self.matches and len(self.unverified) < _MAX_UNVERIFIED:
            self.unverified.append(parity)
        while distance(self.newest.base, oldest := next(iter(self.by_base))) > MAX_SPAN:
            del self.by_base[oldest]

    def covering(self, sequence: int) -> list[FecPacket]:
        offset, size = self.newest.offset, self.newest.size
        bases = ((sequence - index * offset) % 2**16 for index in range(size))
        return [self.by_base[base] for base in bases if base in self.by_base]

    def is_base_confirmed(self, parity: FecPacket) -> bool:
        """Whether its neighbours bear out its base. Rows are held to that as they come."""
        if any(len(self.covering(end)) > 1 for end in (parity.base, parity.members[-1])):
            return False
        columns, matrix = parity.offset, parity.offset * parity.size
        same_column = [(n * matrix,) for n in (-2, -1, 1, 2)]
        same_matrix = [(-1, 1), (1, columns - 1), (-1, 1 - columns)]
        return columns == 1 or any(
            all((parity.base + offset) % 2**16 in self.by_base for offset in offsets)
            for offsets in same_column + same_matrix
        )

    def verify(self, lookup: Lookup, newest_media: int) -> None:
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
    """The `reorder.Mender` for ST 2022-1."""

    def __init__(self) -> None:
        self.packets = 0
        self._streams: dict[bool, _FecStream] = {}  # by `is_row`

    @property
    def matrix(self) -> FecMatrix | None:
        """None while no parity is coming."""
        if columns := self._streams.get(False):
            return FecMatrix(columns.newest.offset, columns.newest.size)
        return FecMatrix(rows.newest.size, None) if (rows := self._streams.get(True)) else None

    @property
    def matches(self) -> bool | None:
        """Whether the parity is that of the media; None until that could be tried."""
        return max(
            (s.matches for s in self._streams.values() if s.matches is not None), default=None
        )

    @property
    def reach(self) -> int:
        return max((s.newest.offset * s.newest.size for s in self._streams.values()), default=0)

    def add(self, parity: FecPacket, now: float) -> None:
        self.packets += 1
        if parity.offset * parity.size > fec.MAX_MATRIX or len(parity.payload) > MAX_PAYLOAD_BYTES:
            return
        stream = self._streams.get(parity.is_row)
        if stream is None or not stream.is_continued_by(parity):
            stream = self._streams[parity.is_row] = _FecStream(parity)
        stream.add(parity, now)

    def reset_verification(self) -> None:
        for stream in self._streams.values():
            # From all of it, as the newest may be far ahead of the media that have been read.
            stored = list(stream.by_base.values())
            stream.matches, stream.unverified = None, stored[:: 1 + len(stored) // _MAX_UNVERIFIED]

    def update(self, lookup: Lookup, newest: int, now: float) -> None:
        for is_row, stream in list(self._streams.items()):
            is_left_behind = distance(newest, stream.newest.base) > MAX_SPAN
            if now - stream.last_arrival > MAX_REPAIR_WAIT_S or (stream.matches and is_left_behind):
                del self._streams[is_row]
            elif stream.unverified:
                stream.verify(lookup, newest)

    def may_yet_recover(self, missing: int, newest: int) -> bool:
        """Judged by how far the parity has got, as it may be read before or after the media."""
        if self.matches is False or not self._streams:
            return False
        rows, columns, reach = self._streams.get(True), self._streams.get(False), self.reach
        if columns and distance(columns.newest.base, missing) < columns.newest.offset:
            return True
        if rows and distance(rows.newest.base + rows.newest.size, missing) < reach:
            return True
        # The first column packets come up to two matrices after the first row packets.
        columns_may_start = rows and not columns and rows.count <= 2 * _MAX_ROWS
        return bool(columns_may_start) or distance(newest, missing) < reach

    def recover(self, missing: list[int], lookup: Lookup) -> Iterator[tuple[int, bytes]]:
        # A burst can spoil every column of the first matrix, so the rows may vouch for them.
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
    """Where both its row and its column give an answer, they must agree."""
    answers = set()
    for stream in usable:
        for parity in stream.covering(sequence):
            others = [lookup(member) for member in parity.members if member != sequence]
            payloads = [payload for payload in others if payload is not None]
            if len(payloads) == len(others) and stream.is_base_confirmed(parity):
                answers.add(parity.recover(payloads))
    answers.discard(None)
    return answers.pop() if len(answers) == 1 else None
