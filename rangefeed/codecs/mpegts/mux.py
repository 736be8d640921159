"""Writes transport streams: tables, video, and synchronous or asynchronous KLV."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from rangefeed.codecs.mpegts import pes, psi
from rangefeed.codecs.mpegts.framing import PACKET_BYTES, SYNC

PMT_PID, VIDEO_PID, KLV_PID = 0x1000, 0x100, 0x101
FIRST_PTS = pes.CLOCK_HZ

_PCR_LEAD = pes.CLOCK_HZ // 2
_PAYLOAD_BYTES = PACKET_BYTES - 4
_MAX_PIECE = 0xFFFF - 13  # what a PES packet holds after its PTS and one cell header
_REGISTRATION = b"\x05\x04KLVA"
_METADATA_DESCRIPTORS = b"\x26\x09\x01\x00\xffKLVA\x00\x0f" + b"\x27\x09" + b"\xc0\x00\x00" * 3


def klv_stream(pid: int, synchronous: bool) -> psi.ElementaryStream:
    if synchronous:
        return psi.ElementaryStream(pid, psi.StreamType.METADATA, _METADATA_DESCRIPTORS)
    return psi.ElementaryStream(pid, psi.StreamType.PRIVATE_DATA, _REGISTRATION)


class Muxer:
    def __init__(self, *programs: psi.Program) -> None:
        self.programs = list(programs)
        self._counters: Counter[int] = Counter()
        self._cells: Counter[int] = Counter()

    def tables(self, version: int = 0) -> bytes:
        sections = [(psi.PAT_PID, psi.encode_pat(self.programs, version))]
        sections += [(p.pmt_pid, psi.encode_pmt(p, version)) for p in self.programs]
        padded = (
            (pid, b"\x00" + data + b"\xff" * (-(len(data) + 1) % 184)) for pid, data in sections
        )
        return b"".join(self.unit(pid, data) for pid, data in padded)

    def video(self, pid: int, access_unit: bytes, pts: int, dts: int | None, pcr: int) -> bytes:
        return self.unit(pid, pes.encode(pes.VIDEO_STREAM, access_unit, pts, dts), pcr)

    def clock(self, pid: int, pcr: int) -> bytes:
        """A clock reference alone, for a program without video."""
        return self._packet(pid, b"", False, pcr)

    def klv(
        self, pid: int, data: bytes, pts: int | None, synchronous: bool, service: int = 0
    ) -> bytes:
        units = []
        for at in range(0, len(data), _MAX_PIECE):
            piece, first = data[at : at + _MAX_PIECE], at == 0
            if synchronous:
                last = at + _MAX_PIECE >= len(data)
                cell = pes.encode_cell(service, self._cells[pid], piece, first, last)
                self._cells[pid] += 1
                units.append(pes.encode(pes.METADATA_STREAM, cell, pts))
            else:
                units.append(pes.encode(pes.PRIVATE_STREAM, piece, pts, aligned=first))
        return b"".join(self.unit(pid, unit) for unit in units)

    def unit(self, pid: int, data: bytes, pcr: int | None = None) -> bytes:
        """One PES packet or table as TS packets."""
        room = _PAYLOAD_BYTES - (0 if pcr is None else 8)
        first, rest = self._packet(pid, data[:room], True, pcr), data[room:]
        count = len(rest) // _PAYLOAD_BYTES
        whole = np.empty((count, PACKET_BYTES), np.uint8)
        whole[:, :3] = SYNC, pid >> 8, pid & 0xFF
        whole[:, 3] = 0x10 | (self._counters[pid] + np.arange(count)) % 16
        whole[:, 4:] = np.frombuffer(rest, np.uint8, count * _PAYLOAD_BYTES).reshape(-1, 184)
        self._counters[pid] += count
        tail = rest[count * _PAYLOAD_BYTES :]
        return first + whole.tobytes() + (self._packet(pid, tail, False) if tail else b"")

    def _packet(self, pid: int, data: bytes, starts: bool, pcr: int | None = None) -> bytes:
        self._counters[pid] += bool(data)
        field = b""
        if (room := _PAYLOAD_BYTES - len(data)) > 0:
            base = b"\x00" if pcr is None else b"\x10" + _encode_pcr(pcr)
            field = (bytes([room - 1]) + base).ljust(room, b"\xff")[:room]
        flags = bool(field) << 5 | bool(data) << 4 | (self._counters[pid] - 1) % 16
        return bytes([SYNC, starts << 6 | pid >> 8, pid & 0xFF, flags]) + field + data


class ProgramMuxer:
    """The one program that we produce: synchronous KLV, with H.264 or without."""

    def __init__(self, has_video: bool = False) -> None:
        streams = [psi.ElementaryStream(VIDEO_PID, psi.StreamType.H264)] * has_video
        streams.append(klv_stream(KLV_PID, synchronous=True))
        self._muxer = Muxer(psi.Program(1, PMT_PID, streams[0].pid, tuple(streams)))
        self._has_video = has_video

    def picture(self, access_unit: bytes, pts: int, dts: int | None) -> bytes:
        pcr = (pts if dts is None else dts) - _PCR_LEAD
        return self._muxer.video(VIDEO_PID, access_unit, pts, dts, pcr)

    def frame(
        self, pts: int, klv_packets: Iterable[bytes], pictures: Iterable[bytes] = ()
    ) -> bytes:
        """All of one instant. The tables come first, so that a reader can join at any frame."""
        muxer = self._muxer
        clock = pictures if self._has_video else [muxer.clock(KLV_PID, pts - _PCR_LEAD)]
        sets = (muxer.klv(KLV_PID, packet, pts, synchronous=True) for packet in klv_packets)
        return b"".join((muxer.tables(), *clock, *sets))


def _encode_pcr(ticks: int) -> bytes:
    return (ticks % pes.CLOCK_PERIOD << 15 | 0x7E00).to_bytes(6)
