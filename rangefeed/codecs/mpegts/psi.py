"""Program-specific information (PSI): which PIDs make up each program, and what they carry.

The program association table (PAT), on PID 0, names the PID of each program's program map table
(PMT), which lists that program's elementary streams. Both come in sections (ISO/IEC 13818-1,
program_association_section and TS_program_map_section):

    byte  mask    field
    0             table_id: 0 for the PAT, 2 for a PMT
    1-2   0x0FFF  section_length: the bytes after this field
    3-4           transport_stream_id in the PAT, program_number in a PMT
    5     0x3E    version_number
          0x01    current_next_indicator: the table is in force now, not announced for later
    6, 7          section_number, last_section_number
    8...          the body
    last 4        CRC_32, which makes the CRC of the whole section zero

The bodies, with each field's width in bits. A PID or a length is the low end of 16 bits.

    PAT  for each program: program_number (16), program_map_PID (13)
    PMT  PCR_PID (13), program_info_length (12), descriptors, and then
         for each stream: stream_type (8), elementary_PID (13), ES_info_length (12), descriptors

A section may span TS packets, and a packet may hold several. A payload with the payload unit start
indicator opens with a pointer_field: the count of bytes that still belong to the section before.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from fastcrc import crc32

from rangefeed.codecs.faults import Fault, Reason

PAT_PID = 0
_PAT, _PMT, _STUFFING = 0, 2, 0xFF  # values of table_id
_PID_MASK, _LENGTH_MASK, _IS_CURRENT = 0x1FFF, 0x0FFF, 0x01
_HEADER_BYTES, _CRC_BYTES = 8, 4
_MAX_PROGRAMS = 256


class StreamType(IntEnum):
    """The values of a PMT's stream_type that we write or look for."""

    PRIVATE_DATA = 0x06  # asynchronous KLV, among other things
    METADATA = 0x15  # synchronous KLV
    H264 = 0x1B
    H265 = 0x24


class ElementaryStream(NamedTuple):
    """One entry of a PMT: a PID, and what it is declared to carry."""

    pid: int
    stream_type: int
    descriptors: bytes = b""

    @property
    def claims_klv(self) -> bool:
        """Whether a registration or metadata descriptor gives the format identifier KLVA."""
        return b"KLVA" in self.descriptors


class Program(NamedTuple):
    """One program of a transport stream, as its PMT describes it."""

    number: int
    pmt_pid: int
    pcr_pid: int
    streams: tuple[ElementaryStream, ...]


class ProgramTables:
    """Reassembles the sections of the PAT and of the PMTs that it names, and keeps the programs."""

    def __init__(self) -> None:
        self.programs: dict[int, Program] = {}
        self._pmt_pids: dict[int, int] = {}  # by program number
        self._partial: dict[int, bytes] = {PAT_PID: b""}  # each table PID's unfinished section
        self._latest: dict[int, bytes] = {}  # each PID's last section, so as to skip its repeats

    def __contains__(self, pid: int) -> bool:
        """Whether a PID carries the PAT or a PMT."""
        return pid in self._partial

    def feed(self, pid: int, data: bytes, starts_unit: bool) -> Iterator[Program | Fault]:
        """Takes a table PID's payload, and yields each program that is new or has changed."""
        if starts_unit and data:
            start = 1 + data[0]  # the pointer_field
            if self._partial[pid]:
                yield from self._read_sections(pid, self._partial[pid] + data[1:start])
            yield from self._read_sections(pid, data[start:])
        elif self._partial[pid]:
            yield from self._read_sections(pid, self._partial[pid] + data)

    def drop_partial(self, pid: int) -> None:
        """Forgets a PID's unfinished section, as after a gap."""
        self._partial[pid] = b""

    def _read_sections(self, pid: int, data: bytes) -> Iterator[Program | Fault]:
        """Reads the whole sections at the start of `data`, and keeps an unfinished last one."""
        at = 0
        while at < len(data) and data[at] != _STUFFING:
            end = at + 3 + (int.from_bytes(data[at + 1 : at + 3]) & _LENGTH_MASK)
            if end > len(data):
                self._partial[pid] = data[at:]
                return
            section, at = data[at:end], end
            if section == self._latest.get(pid) or section[0] not in (_PAT, _PMT):
                continue
            if len(section) < _HEADER_BYTES + _CRC_BYTES or crc32.mpeg_2(section):
                yield Fault(Reason.TS_DAMAGED, f"a program table on PID {pid} fails its CRC")
                break
            if section[5] & _IS_CURRENT:
                self._latest[pid] = section
                if section[0] == _PAT and pid == PAT_PID:
                    self._read_pat(section)
                elif section[0] == _PMT:
                    yield from self._read_pmt(pid, section)
        self._partial[pid] = b""

    def _read_pat(self, section: bytes) -> None:
        """Replaces the list of programs, or adds to it if the PAT has several sections."""
        body = section[_HEADER_BYTES:-_CRC_BYTES]
        entries = struct.iter_unpack(">HH", body[: len(body) // 4 * 4])
        listed = {number: pid & _PID_MASK for number, pid in entries if number}  # 0 is no program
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
        at = _HEADER_BYTES + 4 + (info_bytes & _LENGTH_MASK)
        while at + 5 <= len(section) - _CRC_BYTES:
            stream_type, stream_pid, info_bytes = struct.unpack_from(">BHH", section, at)
            start, at = at + 5, at + 5 + (info_bytes & _LENGTH_MASK)
            streams.append(ElementaryStream(stream_pid & _PID_MASK, stream_type, section[start:at]))
        program = Program(number, pid, pcr_pid & _PID_MASK, tuple(streams))
        if number in self._pmt_pids and program != self.programs.get(number):
            self.programs[number] = program
            yield program


def _encode_section(table: int, identity: int, version: int, body: bytes) -> bytes:
    # 0xB000 is the section_syntax_indicator and reserved ones; 0xC1, reserved ones and "current".
    header = struct.pack(">BHHBH", table, 0xB000 | len(body) + 9, identity, 0xC1 | version << 1, 0)
    return header + body + crc32.mpeg_2(header + body).to_bytes(_CRC_BYTES)


def encode_pat(programs: list[Program], version: int = 0) -> bytes:
    """Returns a PAT section. 0xE000 sets the reserved bits above each PID."""
    body = b"".join(struct.pack(">HH", p.number, 0xE000 | p.pmt_pid) for p in programs)
    return _encode_section(_PAT, 1, version, body)


def encode_pmt(program: Program, version: int = 0) -> bytes:
    """Returns a PMT section. 0xE000 and 0xF000 set the reserved bits above a PID and a length."""
    body = struct.pack(">HH", 0xE000 | program.pcr_pid, 0xF000)
    for stream in program.streams:
        size = 0xF000 | len(stream.descriptors)
        body += struct.pack(">BHH", stream.stream_type, 0xE000 | stream.pid, size)
        body += stream.descriptors
    return _encode_section(_PMT, program.number, version, body)
