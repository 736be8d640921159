"""Records each source's raw input as rotating pcap files, for `run --record`.

A pcap file keeps each datagram's boundaries and the time at which it was read, which a plain byte
stream would lose. The event loop only queues a batch. One thread writes it to
`DIRECTORY/SOURCE/START_TIME.pcap`, and starts a new file when that one is full. To stay within
`max_bytes`, it deletes the files that were closed first, of whichever source. If the disk is too
slow or fails, datagrams go unrecorded and are counted; the source itself is not held up.
"""

import contextlib
import errno
import re
import threading
import time
import zlib
from collections import Counter, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from io import FileIO
from pathlib import Path
from queue import SimpleQueue
from urllib.parse import quote

from rangefeed.codecs import ip, pcap
from rangefeed.config.errors import UserError

_OUR_FILE = re.compile(r"\d{8}T\d{6}\.\d{6}Z\.pcap")
_NAME_FORMAT = "%Y%m%dT%H%M%S.%fZ.pcap"
_MAX_FILE_BYTES, _MAX_QUEUED_BYTES = 64 * 2**20, 64 * 2**20
_FILES_PER_SOURCE = 4
# A file that is nearly full ends at a pause in the input, which is likely to lie between frames.
_PAUSE_S, _NEARLY_FULL = 0.01, 0.75
_PORT = 15000
_RECORD_OVERHEAD = 44  # the pcap record, IPv4 and UDP headers


def folder_name(source: str) -> str:
    """Returns a safe folder name for any source name: no `..`, drive or separator survives."""
    name = re.sub(r"^\.|\.$", "%2E", quote(source, safe=""))
    return name if len(name) <= 200 else f"{name[:190]}-{zlib.crc32(source.encode()):08x}"


def _time_of(path: Path) -> datetime | None:
    """Returns the start time in a recording's name, or None if the file is not one of ours."""
    with contextlib.suppress(ValueError):
        if _OUR_FILE.fullmatch(path.name):
            return datetime.strptime(path.name, _NAME_FORMAT).replace(tzinfo=UTC)
    return None


@dataclass(slots=True)
class _File:
    """The file that a source is being recorded to."""

    path: Path
    handle: FileIO
    size: int = 0
    last_write: float = 0.0


class Recorder:
    """Owns the recording thread, its open files and the bound on their total size."""

    def __init__(self, directory: Path, max_bytes: int, sources: Collection[str]) -> None:
        self.recorded_bytes: Counter[str] = Counter()
        self.problem: str | None = None
        self._skipped: Counter[str] = Counter()  # datagrams that found the queue full
        self._failed: Counter[str] = Counter()  # datagrams that the thread could not write
        self._max_bytes = max_bytes
        self._file_bytes = _MAX_FILE_BYTES
        self._directory = directory
        self.make_folders(sources)
        try:
            ours = [path for path in directory.glob("*/*.pcap") if _time_of(path)]
            self._closed = deque((p, p.stat().st_size) for p in sorted(ours, key=lambda p: p.name))
        except OSError as error:
            raise UserError(f"cannot record in {directory}: {error.strerror}") from None
        self._newest = max(
            filter(None, map(_time_of, ours)), default=datetime.fromtimestamp(0, UTC)
        )
        self._total = sum(size for _, size in self._closed)
        self._open: dict[str, _File] = {}
        self._queue: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.share_between(sources)
        self._bytes_in = self._bytes_out = 0
        self._thread = threading.Thread(target=self._work, name="recorder")
        self._thread.start()

    def make_folders(self, sources: Collection[str]) -> None:
        """Creates each source's folder, and raises `UserError` unless it is writable."""
        try:
            for folder in (self._directory / folder_name(source) for source in sources):
                folder.mkdir(parents=True, exist_ok=True)
                (folder / ".writable").touch()
                (folder / ".writable").unlink()
        except OSError as error:
            raise UserError(f"cannot record in {self._directory}: {error.strerror}") from None

    def share_between(self, sources: Collection[str]) -> None:
        """Fits the size of a file to this many sources, and closes the files of any others."""
        self._queue.put(partial(self._share_between, set(sources)))

    def lost_datagrams(self, source: str) -> int:
        return self._skipped[source] + self._failed[source]

    def add(self, source: str, datagrams: list[bytes]) -> None:
        """Queues a batch for the thread, or drops it if the queue is full. It never waits."""
        if self._bytes_in - self._bytes_out > _MAX_QUEUED_BYTES:
            self._skipped[source] += len(datagrams)
            self.problem = "the disk is too slow"
            return
        size = sum(map(len, datagrams)) + _RECORD_OVERHEAD * len(datagrams)
        self._bytes_in += size
        self._queue.put(partial(self._record, source, time.time(), datagrams, size))

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join()

    def _work(self) -> None:
        while job := self._queue.get():
            job()
        for source in list(self._open):
            self._rotate(source)

    def _share_between(self, sources: set[str]) -> None:
        share = self._max_bytes // (_FILES_PER_SOURCE * len(sources))
        self._file_bytes = min(_MAX_FILE_BYTES, share)
        for source in set(self._open) - sources:
            self._rotate(source)

    def _record(self, source: str, when: float, datagrams: list[bytes], size: int) -> None:
        """Writes a batch, in pieces of about a quarter of a file at most."""
        # The destination is made up from the source's name, so that its files read as one UDP flow
        # even if its real port changes.
        flow = (b"\0" + zlib.crc32(source.encode()).to_bytes(4)[1:], _PORT)
        records = [pcap.encode_record(when, ip.encode_udp(flow, d)) for d in datagrams]
        step = max(1, len(records) * self._file_bytes // (4 * size))
        for at in range(0, len(records), step):
            self._write(source, when, records[at : at + step])
        self._bytes_out += size

    def _write(self, source: str, when: float, records: list[bytes]) -> None:
        """Appends records to a source's file, rotating it and deleting old files as needed."""
        data = b"".join(records)
        if file := self._open.get(source):
            at_pause = when - file.last_write > _PAUSE_S
            if file.size + len(data) > self._file_bytes * (_NEARLY_FULL if at_pause else 1):
                self._rotate(source)
        if source not in self._open:
            data = pcap.encode_header(ip.RAW_IP) + data
        while self._total + len(data) > self._max_bytes and self._closed:
            self._delete_oldest()
        try:
            file = self._open.get(source) or self._start(source)
            written = file.handle.write(data)
            file.size, file.last_write = file.size + written, when
            self._total += written
            if written < len(data):
                raise OSError(errno.ENOSPC, "No space left on device")
            self.recorded_bytes[source] += written
        except OSError as error:
            self._failed[source] += len(records)
            self.problem = error.strerror
            self._rotate(source)
            if error.errno in (errno.ENOSPC, errno.EDQUOT) and self._closed:
                self._delete_oldest()

    def _start(self, source: str) -> _File:
        # Names must ascend even if the clock steps back. Files are read in that order, and the next
        # run deletes them in that order.
        self._newest = max(datetime.now(UTC), self._newest + timedelta(microseconds=1))
        path = self._directory / folder_name(source) / self._newest.strftime(_NAME_FORMAT)
        path.parent.mkdir(parents=True, exist_ok=True)
        self._open[source] = _File(path, path.open("xb", buffering=0))
        return self._open[source]

    def _rotate(self, source: str) -> None:
        if file := self._open.pop(source, None):
            with contextlib.suppress(OSError):
                file.handle.close()
            self._closed.append((file.path, file.size))

    def _delete_oldest(self) -> None:
        path, size = self._closed.popleft()
        self._total -= size
        with contextlib.suppress(OSError):
            path.unlink()
