"""Opens a recording: a file, standard input, or a folder of packet captures.

The first bytes of a file, and not its name, say what it is. Compression with gzip, bzip2 or xz is
undone first. What is left is one of two things:

  a byte stream     MPEG-TS or bare KLV, which is passed on in chunks
  a capture         pcap or pcapng, whose UDP datagrams are passed on, each with its flow

A flow is a destination address and port. It is accepted from its first datagram that looks like
MPEG-TS, KLV or RTP media; other traffic is only counted. Damage to the compression or the capture
ends that one file, and yields a `Fault` after all that could be read from it.
"""

import bz2
import contextlib
import errno
import gzip
import io
import lzma
import math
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
_CHUNK_BYTES = 4096 * PACKET_BYTES  # whole packets spare a copy; more would overflow the CPU cache
_MAX_FLOWS = 256
_HEAD_BYTES = 12  # enough for every signature below, and for those of pcap and pcapng
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    # gzip: two identification bytes, and 8 for the deflate method.
    rb"\x1f\x8b\x08": lambda file: gzip.GzipFile(fileobj=file, mode="rb"),
    # bzip2: "BZh", the block size, and the magic number of a block or of the stream's end.
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,  # xz
}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
# Signatures of formats that we do not unpack, so that the fault can say what the file is. MP4 and
# MOV begin with a box: a size of four bytes, and then its type.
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
    """A UDP payload from a packet capture, with its capture time and its media flow."""

    seconds: float
    flow: Flow
    datagram: bytes
    is_cut: bool = False  # whether the capture's snap length has cut off its end
    port_offset: int = 0  # for FEC sent to a port of its own: how far that is above the flow's


class _RewoundStream(io.RawIOBase):
    """Replays the bytes already read from a stream, and then the rest, since a pipe cannot seek."""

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
    """Reads a file, through a decompressor if its first bytes call for one.

    `head` holds the first bytes of the decompressed content, and the read methods continue after
    it. Corrupt compressed data raises `DecodeError`, once all before the damage has been read.
    """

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
        """How many bytes of the stored file have been consumed, for showing progress."""
        return self._compressed.position if self._compressed else self._bytes_returned

    def read(self, size: int) -> bytes:
        """Returns the next `size` bytes, or fewer at the end of the file."""
        return self._read_checked(self._file.read, size)

    def read_some(self, most: int) -> bytes:
        """Returns up to `most` bytes, without waiting for a live pipe to supply them all."""
        return self._read_checked(self._file.read1, most)

    def _read_checked(self, read: Callable[[int], bytes], size: int) -> bytes:
        try:
            data = read(size)
        except EOFError:
            raise DecodeError("the compressed data ends early", Reason.BAD_COMPRESSION) from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            if getattr(error, "errno", None):  # an I/O error; those for corrupt data have no errno
                raise
            raise DecodeError("the compressed data is damaged", Reason.BAD_COMPRESSION) from None
        self._bytes_returned += len(data)
        return data


def _start_time(path: Path) -> float | None:
    """Returns the time of a capture's first packet, or None if the file is no capture.

    An empty or damaged capture gets infinity, so that it is read last and its fault reported then.
    """
    is_capture = path.suffix in (".pcap", ".pcapng")
    try:
        with path.open("rb") as stored:
            file = DecompressedFile(stored)
            if not pcap.is_capture(file.head):
                return None
            is_capture = True
            return next((r.seconds for r in pcap.records(file.head, file.read)), math.inf)
    except (DecodeError, OSError):
        return math.inf if is_capture else None


def _captures_in(folder: Path) -> list[Path]:
    """Returns the captures under a folder, in the order of their first packets.

    Names are no guide, since a ring buffer of capture files reuses its names and numbers.
    """
    paths = {path for path in folder.rglob("*") if path.is_file()}
    # `gunzip --keep` leaves the same packets in two files.
    paths -= {p for p in paths if p.suffix in _COMPRESSED_SUFFIXES and p.with_suffix("") in paths}
    starts = {path: start for path in paths if (start := _start_time(path)) is not None}
    if not starts:
        raise FileNotFoundError(
            errno.ENOENT, "No .pcap or .pcapng files in this folder", str(folder)
        )
    return sorted(starts, key=lambda path: (starts[path], len(path.name), path))


class Recording:
    """Iterates over a recording: chunks of a byte stream, or the datagrams of its media flows.

    A file's `Fault` follows the last item that could be read from it. The attributes other than
    `name` and `size` are filled in as the reading goes on.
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
        self.other_format: Fault | None = None  # names a container or archive that we do not unpack
        self.other_datagrams = 0  # those that belong to no media flow
        self.other_cut_datagrams = 0  # those of them that the snap length cut

    def __iter__(self) -> Iterator[bytes | CapturedDatagram | Fault]:
        return (
            i for i in self.with_fec() if not (isinstance(i, CapturedDatagram) and i.port_offset)
        )

    def with_fec(self) -> Iterator[bytes | CapturedDatagram | Fault]:
        """Iterates as usual, but includes FEC from other ports, under the flow that it protects."""
        flows: set[Flow] = set()
        udp = UdpReader()  # shared, since the IP fragments of a datagram may lie in two files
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
        """Yields the datagrams of a capture's media flows, and adds new flows to `flows`."""
        for seconds, link_type, frame in pcap.records(file.head, file.read):
            if (datagram := udp.feed(link_type, frame)) is None:
                continue
            flow, payload, is_cut = datagram
            if is_cut and fec.parse(payload):  # part of a parity packet can repair nothing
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
    """Returns the media flow that `datagram` protects, if it is FEC for a known flow.

    SMPTE ST 2022-1 sends column FEC to the media's port + 2, and row FEC to its port + 4.
    """
    if (parity := fec.parse(datagram)) is None:
        return None
    address, port = flow
    offsets = (parity.port_offset, fec.COLUMN_PORT, fec.ROW_PORT)  # some senders swap the two
    return next((media for n in offsets if (media := (address, port - n)) in flows), None)


def _other_format(head: bytes) -> Fault | None:
    """Returns a fault that names the format, if `head` starts a container or an archive.

    Such a file is still searched, since it may hold whole KLV packets.
    """
    return next((f for magic, f in _OTHER_FORMATS.items() if re.match(magic, head, re.S)), None)


def _chunks(file: DecompressedFile) -> Iterator[bytes]:
    chunk = file.head + file.read_some(_CHUNK_BYTES - len(file.head))
    while chunk:
        yield chunk
        chunk = file.read_some(_CHUNK_BYTES)
