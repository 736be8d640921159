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
    MAX_KEPT_BYTES,
    MAX_REPAIR_WAIT_S,
    MAX_SPAN,
    Lookup,
)

_MAX_PARITIES = 1024  # of each direction
_MAX_ROWS = 20
_MAX_TRIALS = 64  # parity packets that wait for their media, to be tried against it


class FecMatrix(NamedTuple):
    columns: int
    rows: int | None  # None while only row parity has come


@dataclass(slots=True)
class _FecStream:
    """The parity of one direction, since it last started anew."""

    newest: FecPacket
    heard: float = 0.0
    count: int = 0
    by_base: dict[int, FecPacket] = field(default_factory=lambda: BoundedDict(_MAX_PARITIES))
    untried: list[FecPacket] = field(default_factory=list)
    matches: bool | None = None  # the media; None until that could be tried

    def is_continued_by(self, parity: FecPacket) -> bool:
        newest, ahead = self.newest, distance(parity.base, self.newest.base)
        return (
            (parity.step, parity.size) == (newest.step, newest.size)
            and -4 * parity.step * parity.size <= ahead <= MAX_SPAN
            and not (parity.step == 1 and ahead % parity.size)
            and self.by_base.get(parity.base, parity) == parity
        )

    def add(self, parity: FecPacket, now: float) -> None:
        self.by_base[parity.base], self.heard = parity, now
        self.count += 1
        if distance(parity.base, self.newest.base) > 0:
            self.newest = parity
        if not self.matches and len(self.untried) < _MAX_TRIALS:
            self.untried.append(parity)
        while distance(self.newest.base, oldest := next(iter(self.by_base))) > MAX_SPAN:
            del self.by_base[oldest]

    def covering(self, sequence: int) -> list[FecPacket]:
        step, size = self.newest.step, self.newest.size
        bases = ((sequence - index * step) % 2**16 for index in range(size))
        return [self.by_base[base] for base in bases if base in self.by_base]

    def is_in_place(self, parity: FecPacket) -> bool:
        """Whether its neighbours bear out its base. Rows are held to that as they come."""
        if any(len(self.covering(end)) > 1 for end in (parity.base, parity.members[-1])):
            return False
        columns, matrix = parity.step, parity.step * parity.size
        same_column = [(n * matrix,) for n in (-2, -1, 1, 2)]
        same_matrix = [(-1, 1), (1, columns - 1), (-1, 1 - columns)]
        return columns == 1 or any(
            all((parity.base + offset) % 2**16 in self.by_base for offset in offsets)
            for offsets in same_column + same_matrix
        )

    def try_out(self, lookup: Lookup, newest_media: int) -> None:
        untried, self.untried = self.untried, []
        for parity in untried:
            payloads = [payload for n in parity.members if (payload := lookup(n)) is not None]
            if len(payloads) == parity.size:
                self.matches = parity.remainder(payloads) == b""
                if self.matches:
                    self.untried = []
                    return
            elif 0 < distance(parity.members[-1], newest_media) <= MAX_SPAN:
                self.untried.append(parity)


class FecDecoder:
    """The `reorder.Mender` for ST 2022-1."""

    def __init__(self) -> None:
        self.packets = 0
        self._series: dict[bool, _FecStream] = {}  # by `is_row`

    @property
    def matrix(self) -> FecMatrix | None:
        """None while no parity is coming."""
        if columns := self._series.get(False):
            return FecMatrix(columns.newest.step, columns.newest.size)
        return FecMatrix(rows.newest.size, None) if (rows := self._series.get(True)) else None

    @property
    def matches(self) -> bool | None:
        """Whether the parity is that of the media; None until that could be tried."""
        return max(
            (s.matches for s in self._series.values() if s.matches is not None), default=None
        )

    @property
    def reach(self) -> int:
        return max((s.newest.step * s.newest.size for s in self._series.values()), default=0)

    def add(self, parity: FecPacket, now: float) -> None:
        self.packets += 1
        if parity.step * parity.size > fec.MAX_MATRIX or len(parity.payload) > MAX_KEPT_BYTES:
            return
        series = self._series.get(parity.is_row)
        if series is None or not series.is_continued_by(parity):
            series = self._series[parity.is_row] = _FecStream(parity)
        series.add(parity, now)

    def distrust(self) -> None:
        for series in self._series.values():
            # From all of it, as the newest may be far ahead of the media that have been read.
            stored = list(series.by_base.values())
            series.matches, series.untried = None, stored[:: 1 + len(stored) // _MAX_TRIALS]

    def review(self, lookup: Lookup, newest: int, now: float) -> None:
        for is_row, series in list(self._series.items()):
            is_left_behind = distance(newest, series.newest.base) > MAX_SPAN
            if now - series.heard > MAX_REPAIR_WAIT_S or (series.matches and is_left_behind):
                del self._series[is_row]
            elif series.untried:
                series.try_out(lookup, newest)

    def may_yet_recover(self, missing: int, newest: int) -> bool:
        """Judged by how far the parity has got, as it may be read before or after the media."""
        if self.matches is False or not self._series:
            return False
        rows, columns, reach = self._series.get(True), self._series.get(False), self.reach
        if columns and distance(columns.newest.base, missing) < columns.newest.step:
            return True
        if rows and distance(rows.newest.base + rows.newest.size, missing) < reach:
            return True
        # The first column packets come up to two matrices after the first row packets.
        columns_may_start = rows and not columns and rows.count <= 2 * _MAX_ROWS
        return bool(columns_may_start) or distance(newest, missing) < reach

    def recover(self, missing: list[int], lookup: Lookup) -> Iterator[tuple[int, bytes]]:
        # A burst can spoil every column of the first matrix, so the rows may vouch for them.
        usable = [
            series
            for series in self._series.values()
            if series.matches or (self.matches and series.matches is None and series.count > 1)
        ]
        before = None
        while usable and missing != before:
            before, missing = missing, []
            for sequence in before:
                if payload := _rebuilt(sequence, usable, lookup):
                    yield sequence, payload
                else:
                    missing.append(sequence)


def _rebuilt(sequence: int, usable: list[_FecStream], lookup: Lookup) -> bytes | None:
    """Where both its row and its column give an answer, they must agree."""
    answers = set()
    for series in usable:
        for parity in series.covering(sequence):
            others = [lookup(member) for member in parity.members if member != sequence]
            payloads = [payload for payload in others if payload is not None]
            if len(payloads) == len(others) and series.is_in_place(parity):
                answers.add(parity.remainder(payloads))
    answers.discard(None)
    return answers.pop() if len(answers) == 1 else None
