"""Writes transport streams: PSI tables, video, and synchronous or asynchronous KLV.

The layouts are shown in `framing.py`, `psi.py` and `pes.py`. Each call returns whole TS packets,
and the only state is the counters that must run on from one call to the next.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from rangefeed.codecs.mpegts import framing as ts
from rangefeed.codecs.mpegts import pes, psi

PMT_PID, VIDEO_PID, KLV_PID = 0x1000, 0x100, 0x101
FIRST_PTS = pes.CLOCK_HZ

_PCR_LEAD = pes.CLOCK_HZ // 2  # how long before its decoding time a unit is said to arrive
_PAYLOAD_BYTES = ts.PACKET_BYTES - ts.HEADER_BYTES
_MAX_PIECE = 0xFFFF - 13  # what a PES packet holds after its flags, PTS and one cell header
# Each descriptor is a tag, a length and a body. This one is the registration_descriptor.
_REGISTRATION = b"\x05\x04KLVA"
# A metadata_descriptor for KLVA in service 0, then a metadata_std_descriptor of three zeros.
_METADATA_DESCRIPTORS = b"\x26\x09\x01\x00\xffKLVA\x00\x0f" + b"\x27\x09" + b"\xc0\x00\x00" * 3


def klv_stream(pid: int, synchronous: bool) -> psi.ElementaryStream:
    """Returns the PMT entry that declares a PID as synchronous or asynchronous KLV."""
    if synchronous:
        return psi.ElementaryStream(pid, psi.StreamType.METADATA, _METADATA_DESCRIPTORS)
    return psi.ElementaryStream(pid, psi.StreamType.PRIVATE_DATA, _REGISTRATION)


class Muxer:
    """Packs the tables, video and KLV of programs into TS packets, with each PID's counters."""

    def __init__(self, *programs: psi.Program) -> None:
        self.programs = list(programs)
        self._counters: Counter[int] = Counter()  # by PID: packets sent with a payload
        self._cells: Counter[int] = Counter()  # by PID: metadata cells sent

    def tables(self, version: int = 0) -> bytes:
        """Returns the TS packets of the PAT and of every PMT."""
        sections = [(psi.PAT_PID, psi.encode_pat(self.programs, version))]
        sections += [(p.pmt_pid, psi.encode_pmt(p, version)) for p in self.programs]
        return b"".join(self.unit(pid, _as_payloads(section)) for pid, section in sections)

    def video(self, pid: int, access_unit: bytes, pts: int, dts: int | None, pcr: int) -> bytes:
        """Returns the TS packets of one coded picture, the first of them with a PCR."""
        return self.unit(pid, pes.encode(pes.VIDEO_STREAM, access_unit, pts, dts), pcr)

    def clock(self, pid: int, pcr: int) -> bytes:
        """Returns a packet with a program clock reference (PCR) alone, in place of video."""
        return self._packet(pid, b"", False, pcr)

    def klv(
        self, pid: int, data: bytes, pts: int | None, synchronous: bool, service: int = 0
    ) -> bytes:
        """Returns the TS packets of some KLV, in as many PES packets and cells as it needs."""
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
        """Cuts one PES packet or PSI section into TS packets."""
        room = _PAYLOAD_BYTES - (0 if pcr is None else 8)  # an adaptation field with a PCR
        first, rest = self._packet(pid, data[:room], True, pcr), data[room:]
        count = len(rest) // _PAYLOAD_BYTES
        payloads = np.frombuffer(rest, np.uint8, count * _PAYLOAD_BYTES)
        whole = np.empty((count, ts.PACKET_BYTES), np.uint8)
        whole[:, :3] = ts.SYNC, pid >> 8, pid & 0xFF
        whole[:, 3] = ts.HAS_PAYLOAD | (self._counters[pid] + np.arange(count)) & ts.COUNTER
        whole[:, ts.HEADER_BYTES :] = payloads.reshape(-1, _PAYLOAD_BYTES)
        self._counters[pid] += count
        tail = rest[count * _PAYLOAD_BYTES :]
        return first + whole.tobytes() + (self._packet(pid, tail, False) if tail else b"")

    def _packet(self, pid: int, data: bytes, starts: bool, pcr: int | None = None) -> bytes:
        """Returns one TS packet, in which an adaptation field fills the room that `data` leaves."""
        self._counters[pid] += bool(data)
        field = b""
        if (room := _PAYLOAD_BYTES - len(data)) > 0:
            content = b"\x00" if pcr is None else bytes([ts.HAS_PCR]) + _encode_pcr(pcr)
            field = (bytes([room - 1]) + content).ljust(room, b"\xff")[:room]
        control = ts.HAS_ADAPTATION * bool(field) | ts.HAS_PAYLOAD * bool(data)
        flags = control | (self._counters[pid] - 1) & ts.COUNTER
        return bytes([ts.SYNC, ts.UNIT_START * starts | pid >> 8, pid & 0xFF, flags]) + field + data


class ProgramMuxer:
    """Writes the one program that we produce: synchronous KLV, with or without H.264."""

    def __init__(self, has_video: bool = False) -> None:
        streams = [psi.ElementaryStream(VIDEO_PID, psi.StreamType.H264)] * has_video
        streams.append(klv_stream(KLV_PID, synchronous=True))
        self._muxer = Muxer(psi.Program(1, PMT_PID, streams[0].pid, tuple(streams)))
        self._has_video = has_video

    def picture(self, access_unit: bytes, pts: int, dts: int | None) -> bytes:
        """Returns the TS packets of one coded picture, to be given to `frame`."""
        pcr = (pts if dts is None else dts) - _PCR_LEAD
        return self._muxer.video(VIDEO_PID, access_unit, pts, dts, pcr)

    def frame(
        self, pts: int, klv_packets: Iterable[bytes], pictures: Iterable[bytes] = ()
    ) -> bytes:
        """Returns the TS packets of one instant: tables, video or a PCR, and KLV.

        The tables come first, so that a reader can join at any frame.
        """
        muxer = self._muxer
        clock = pictures if self._has_video else [muxer.clock(KLV_PID, pts - _PCR_LEAD)]
        sets = (muxer.klv(KLV_PID, packet, pts, synchronous=True) for packet in klv_packets)
        return b"".join((muxer.tables(), *clock, *sets))


def _as_payloads(section: bytes) -> bytes:
    """Returns a PSI section after a pointer_field of 0, stuffed to fill whole TS payloads."""
    return b"\x00" + section + b"\xff" * (-(len(section) + 1) % _PAYLOAD_BYTES)


def _encode_pcr(ticks: int) -> bytes:
    """Returns a PCR: a 33-bit base at 90 kHz, 6 reserved ones and a 9-bit extension of 0."""
    return (ticks % pes.CLOCK_PERIOD << 15 | 0x7E00).to_bytes(6)
