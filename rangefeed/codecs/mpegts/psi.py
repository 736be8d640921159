"""Program tables: which PIDs make up each program, and what they claim to carry."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

from fastcrc import crc32

from rangefeed.codecs.faults import Fault, Reason

PAT_PID = 0
_PAT, _PMT = 0, 2
_MAX_PROGRAMS = 256


class StreamType(IntEnum):
    MPEG2_VIDEO = 0x02
    PRIVATE_DATA = 0x06
    METADATA = 0x15
    H264 = 0x1B
    H265 = 0x24


@dataclass(frozen=True, slots=True)
class ElementaryStream:
    pid: int
    stream_type: int
    descriptors: bytes = b""

    @property
    def claims_klv(self) -> bool:
        return b"KLVA" in self.descriptors


@dataclass(frozen=True, slots=True)
class Program:
    number: int
    pmt_pid: int
    pcr_pid: int
    streams: tuple[ElementaryStream, ...]


class ProgramTables:
    """Follows the PAT and the PMTs that it names."""

    def __init__(self) -> None:
        self.programs: dict[int, Program] = {}
        self._pmt_pids: dict[int, int] = {}  # by program number
        self._partial: dict[int, bytes] = {PAT_PID: b""}
        self._latest: dict[int, bytes] = {}

    def __contains__(self, pid: int) -> bool:
        return pid in self._partial

    def feed(self, pid: int, data: bytes, starts_unit: bool) -> Iterator[Program | Fault]:
        """Yields each program that is new or has changed."""
        if starts_unit and data:
            start = 1 + data[0]
            if self._partial[pid]:
                yield from self._read_sections(pid, self._partial[pid] + data[1:start])
            yield from self._read_sections(pid, data[start:])
        elif self._partial[pid]:
            yield from self._read_sections(pid, self._partial[pid] + data)

    def drop_partial(self, pid: int) -> None:
        self._partial[pid] = b""

    def _read_sections(self, pid: int, data: bytes) -> Iterator[Program | Fault]:
        at = 0
        while at < len(data) and data[at] != 0xFF:
            end = at + 3 + (int.from_bytes(data[at + 1 : at + 3]) & 0x0FFF)
            if end > len(data):
                self._partial[pid] = data[at:]
                return
            section, at = data[at:end], end
            if section == self._latest.get(pid) or section[0] not in (_PAT, _PMT):
                continue
            if len(section) < 12 or crc32.mpeg_2(section):
                yield Fault(Reason.TS_DAMAGED, f"a program table on PID {pid} fails its CRC")
                break
            if section[5] & 1:  # in force now, not announced for later
                self._latest[pid] = section
                if section[0] == _PAT and pid == PAT_PID:
                    self._read_pat(section)
                elif section[0] == _PMT:
                    yield from self._read_pmt(pid, section)
        self._partial[pid] = b""

    def _read_pat(self, section: bytes) -> None:
        entries = section[8 : 8 + (len(section) - 12) // 4 * 4]
        listed = {n: pid & 0x1FFF for n, pid in struct.iter_unpack(">HH", entries) if n}
        spans_sections = section[7] > 0
        listed = self._pmt_pids | listed if spans_sections else listed
        self._pmt_pids = dict(list(listed.items())[-_MAX_PROGRAMS:])
        self.programs = {n: p for n, p in self.programs.items() if n in self._pmt_pids}
        pids = (PAT_PID, *self._pmt_pids.values())
        self._partial = {pid: self._partial.get(pid, b"") for pid in pids}
        self._latest = {PAT_PID: section}

    def _read_pmt(self, pid: int, section: bytes) -> Iterator[Program]:
        number, pcr_pid, info_bytes = struct.unpack_from(">3xH3xHH", section)
        streams = []
        at = 12 + (info_bytes & 0x0FFF)
        while at + 5 <= len(section) - 4:
            stream_type, stream_pid, info_bytes = struct.unpack_from(">BHH", section, at)
            start, at = at + 5, at + 5 + (info_bytes & 0x0FFF)
            streams.append(ElementaryStream(stream_pid & 0x1FFF, stream_type, section[start:at]))
        program = Program(number, pid, pcr_pid & 0x1FFF, tuple(streams))
        if number in self._pmt_pids and program != self.programs.get(number):
            self.programs[number] = program
            yield program


def _encode_section(table: int, identity: int, version: int, body: bytes) -> bytes:
    header = struct.pack(">BHHBH", table, 0xB000 | len(body) + 9, identity, 0xC1 | version << 1, 0)
    return header + body + crc32.mpeg_2(header + body).to_bytes(4)


def encode_pat(programs: list[Program], version: int = 0) -> bytes:
    body = b"".join(struct.pack(">HH", p.number, 0xE000 | p.pmt_pid) for p in programs)
    return _encode_section(_PAT, 1, version, body)


def encode_pmt(program: Program, version: int = 0) -> bytes:
    body = struct.pack(">HH", 0xE000 | program.pcr_pid, 0xF000)
    for stream in program.streams:
        size = 0xF000 | len(stream.descriptors)
        body += struct.pack(">BHH", stream.stream_type, 0xE000 | stream.pid, size)
        body += stream.descriptors
    return _encode_section(_PMT, program.number, version, body)
