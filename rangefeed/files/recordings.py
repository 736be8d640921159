"""Recordings: a file, standard input or a folder of files; a byte stream or a packet capture.

A file's bytes, decompressed if its first bytes say that they are compressed.
"""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from rangefeed.codecs import fec, pcap
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.ip import UdpReader
from rangefeed.codecs.mpegts.framing import PACKET_BYTES
from rangefeed.pipeline.ingest.encapsulation import could_be_media, without_cut_packet

STANDARD_INPUT = "-"
_CHUNK_BYTES = 4096 * PACKET_BYTES  # whole packets spare a copy; larger chunks leave the cache
_MAX_FLOWS = 256
_HEAD_BYTES = 12  # enough to tell every kind of file apart
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b\x08": lambda file: gzip.GzipFile(fileobj=file, mode="rb"),
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_OTHER_FORMATS = {
    rb"....(ftyp|moov|mdat|wide|styp|moof)": Fault(Reason.CONTAINER, "this is an MP4 or MOV file"),
    rb"\x1a\x45\xdf\xa3": Fault(Reason.CONTAINER, "this is a Matroska or WebM file"),
    rb"PK\x03\x04": Fault(Reason.ARCHIVE, "this is a ZIP archive"),
    rb"7z\xbc\xaf": Fault(Reason.ARCHIVE, "this is a 7z archive"),
    rb"\x28\xb5\x2f\xfd": Fault(Reason.ARCHIVE, "this file is compressed with Zstandard"),
    rb"\x04\x22\x4d\x18": Fault(Reason.ARCHIVE, "this file is compressed with LZ4"),
}

Flow = tuple[bytes, int]  # a destination's packed address and port


class CapturedDatagram(NamedTuple):
    seconds: float
    flow: Flow
    datagram: bytes
    is_cut: bool = False  # by the capture's snap length
    port_offset: int = 0  # of FEC that went to a port of its own, above the flow's


class _RewoundStream(io.RawIOBase):
    """Gives the head of a stream again, since a pipe cannot seek, and then the rest."""

    def __init__(self, head: bytes, file: io.BufferedIOBase) -> None:
        self._head, self._file = head, file
        self.position = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._head = self._head[: len(buffer)], self._head[len(buffer) :]
        buffer[: len(data)] = data
        size = len(data) or self._file.readinto1(buffer)
        self.position += size
        return size


class DecompressedFile:
    """Damage to the compression raises `DecodeError`, once all before it has been read."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file = file
        self._compressed: _RewoundStream | None = None
        self._bytes_returned = 0
        self.head = self.read(_HEAD_BYTES)
        for magic, opener in _COMPRESSIONS.items():
            if re.match(magic, self.head):
                self._compressed = _RewoundStream(self.head, file)
                self._file = opener(cast(IO[bytes], self._compressed))
                self.head = self.read(_HEAD_BYTES)
                break

    @property
    def position(self) -> int:
        """In the file as it is stored."""
        return self._compressed.position if self._compressed else self._bytes_returned

    def read(self, size: int) -> bytes:
        """What follows `head`."""
        return self._read_checked(self._file.read, size)

    def read_some(self, most: int) -> bytes:
        """The same, but a live pipe is not waited on for more than it has."""
        return self._read_checked(self._file.read1, most)

    def _read_checked(self, read: Callable[[int], bytes], size: int) -> bytes:
        try:
            data = read(size)
        except EOFError:
            raise DecodeError("the compressed data ends early", Reason.BAD_COMPRESSION) from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            if getattr(error, "errno", None):  # the disk's fault, not the data's
                raise
            raise DecodeError("the compressed data is damaged", Reason.BAD_COMPRESSION) from None
        self._bytes_returned += len(data)
        return data


def _records(file: DecompressedFile) -> Iterator[pcap.Record]:
    return pcap.records(file.head, file.read)


def _start_time(path: Path) -> float | None:
    """Of a capture's first packet; None for a file that is no capture."""
    is_capture = path.suffix in (".pcap", ".pcapng")
    try:
        with path.open("rb") as stored:
            file = DecompressedFile(stored)
            if not pcap.is_capture(file.head):
                return None
            is_capture = True
            return next((record.seconds for record in _records(file)), float("inf"))
    except (DecodeError, OSError):
        return float("inf") if is_capture else None  # read last, and reported then


def _captures_in(folder: Path) -> list[Path]:
    """By content and by time, since a ring of files reuses its names and numbers."""
    paths = {path for path in folder.rglob("*") if path.is_file()}
    # `gunzip --keep` leaves the same packets in two files.
    paths -= {p for p in paths if p.suffix in _COMPRESSED_SUFFIXES and p.with_suffix("") in paths}
    starts = {path: start for path in paths if (start := _start_time(path)) is not None}
    if not starts:
        raise FileNotFoundError(2, "No .pcap or .pcapng files in this folder", str(folder))
    return sorted(starts, key=lambda path: (starts[path], len(path.name), path))


class Recording:
    """Yields chunks of a byte stream, or the datagrams of a capture's media flows.

    A fault comes after the last that could be read of its file.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._is_stdin = path == STANDARD_INPUT
        path = Path(path)
        plain = path.with_suffix("") if path.suffix in _COMPRESSED_SUFFIXES else path
        self.name = "stdin" if self._is_stdin else plain.stem or path.resolve().name
        self._is_folder = not self._is_stdin and path.is_dir()
        self._files = _captures_in(path) if self._is_folder else [path]
        self.size = None if self._is_stdin else sum(f.stat().st_size for f in self._files) or None
        self.bytes_read = 0
        self.is_capture = False
        self.other_format: Fault | None = None
        self.other_datagrams = 0
        self.other_cut_datagrams = 0

    def __iter__(self) -> Iterator[bytes | CapturedDatagram | Fault]:
        return (
            i for i in self.with_fec() if not (isinstance(i, CapturedDatagram) and i.port_offset)
        )

    def with_fec(self) -> Iterator[bytes | CapturedDatagram | Fault]:
        """Also the FEC that went to ports of its own, as part of the flow that it protects."""
        flows: set[Flow] = set()
        udp = UdpReader()  # one for all, as a datagram's fragments may lie in two files
        for path in self._files:
            before = self.bytes_read
            try:
                with self._open(path) as stored:
                    file = DecompressedFile(stored)
                    self.is_capture |= pcap.is_capture(file.head)
                    items = self._datagrams(file, udp, flows) if self.is_capture else _chunks(file)
                    self.other_format = _other_format(file.head)
                    for item in items:
                        self.bytes_read = before + file.position
                        yield item
            except DecodeError as error:
                where = f" in {path.name}" if self._is_folder else ""
                yield Fault(error.fault.reason, error.fault.detail + where)
        if self.other_format:
            yield self.other_format

    def _open(self, path: Path) -> contextlib.AbstractContextManager[io.BufferedReader]:
        if self._is_stdin:
            return contextlib.nullcontext(cast(io.BufferedReader, sys.stdin.buffer))
        return path.open("rb")

    def _datagrams(
        self, file: DecompressedFile, udp: UdpReader, flows: set[Flow]
    ) -> Iterator[CapturedDatagram]:
        for seconds, link_type, frame in _records(file):
            if (datagram := udp.feed(link_type, frame)) is None:
                continue
            flow, payload, is_cut = datagram
            if is_cut and fec.parse(payload):
                continue
            if flow not in flows and (media := _protected_flow(flow, payload, flows)):
                yield CapturedDatagram(seconds, media, payload, port_offset=flow[1] - media[1])
            elif flow in flows or (len(flows) < _MAX_FLOWS and could_be_media(payload)):
                flows.add(flow)
                payload = without_cut_packet(payload) if is_cut else payload
                yield CapturedDatagram(seconds, flow, payload, is_cut)
            else:
                self.other_datagrams += 1
                self.other_cut_datagrams += is_cut


def _protected_flow(flow: Flow, datagram: bytes, flows: set[Flow]) -> Flow | None:
    if (parity := fec.parse(datagram)) is None:
        return None
    address, port = flow
    offsets = (parity.port_offset, fec.COLUMN_PORT, fec.ROW_PORT)  # some senders swap the two
    return next((media for n in offsets if (media := (address, port - n)) in flows), None)


def _other_format(head: bytes) -> Fault | None:
    """Such a file is searched all the same, since it may hold whole KLV packets."""
    return next((f for magic, f in _OTHER_FORMATS.items() if re.match(magic, head, re.S)), None)


def _chunks(file: DecompressedFile) -> Iterator[bytes]:
    chunk = file.head + file.read_some(_CHUNK_BYTES - len(file.head))
    while chunk:
        yield chunk
        chunk = file.read_some(_CHUNK_BYTES)
