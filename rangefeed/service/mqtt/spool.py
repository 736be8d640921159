"""Keeps messages on disk, oldest first. It blocks, and is for one thread at a time.

The spool is a folder, in format 1:

    FORMAT               the line "rangefeed spool 1"; locked by the daemon that uses the spool
    <20 digits>.msg      one message; the numbers give their order
    partial.tmp          the message that is being written

and each message's file holds:

    4 bytes   CRC-32 of the JSON and the payload, big-endian
    4 bytes   length of the JSON, big-endian
    JSON      an object with "source", "product" and "topic"
    the rest  the payload

A file is written aside and renamed into place, so a kill leaves whole messages only. With a file
for each message, dropping one frees its space even on a full disk, which a database could not
promise.

A message is unread until `read` yields it, and its file stays until `remove`. One that cannot go
yet is held, and `release_held` makes it unread again. At the cap, the oldest message that is unread
or held is dropped.
"""

import bisect
import contextlib
import errno
import json
import re
import struct
import sys
import zlib
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from rangefeed.config.errors import UserError
from rangefeed.service.mqtt.outbox import Outcome, OutgoingMessage

FORMAT = "rangefeed spool 1\n"
_HEADER = struct.Struct(">II")  # CRC-32, length of the JSON
_NAME = re.compile(r"(\d{20})\.msg")
_BLOCK_BYTES = 4096
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


def _on_disk(size: int) -> int:
    """Rounds a size up to whole blocks, which is how a file counts against the cap."""
    return -(-size // _BLOCK_BYTES) * _BLOCK_BYTES


class Spool:
    """Is in charge of the spool's folder: its lock, its files and the cap on their size."""

    def __init__(self, directory: Path, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.losses: deque[tuple[OutgoingMessage, Outcome]] = deque()  # for the caller to count
        self.problem: str | None = None  # for the caller to log and clear
        self._directory, self._partial = directory, directory / "partial.tmp"
        self._held: deque[int] = deque()  # file numbers in ascending order, like `_unread`
        try:
            self._lock_directory()
            found = ((_NAME.fullmatch(path.name), path) for path in directory.iterdir())
            self._sizes = {
                int(name[1]): _on_disk(path.stat().st_size) for name, path in found if name
            }
        except OSError as error:
            raise UserError(f"cannot use {directory} as the spool: {error.strerror}") from None
        self._unread = deque(sorted(self._sizes))
        self._next = max(self._sizes, default=0) + 1
        self.bytes = sum(self._sizes.values())

    def __len__(self) -> int:
        return len(self._sizes)

    @property
    def has_unread(self) -> bool:
        return bool(self._unread)

    @property
    def held_messages(self) -> int:
        return len(self._held)

    def hold(self, number: int) -> None:
        """Keeps a message that was read and cannot go now, until `release_held`."""
        bisect.insort(self._held, number)

    def release_held(self) -> None:
        """Makes the held messages unread again, ahead of the others."""
        self._unread.extendleft(reversed(self._held))
        self._held.clear()

    def close(self) -> None:
        self._format_file.close()

    def append(self, message: OutgoingMessage) -> bool:
        """Writes a message, dropping the oldest to make room. Returns False if it cannot fit.

        Raises `OSError` if the disk fails, or is full of other files.
        """
        about = {"source": message.source, "product": message.product, "topic": message.topic}
        text, payload = json.dumps(about).encode(), bytes(message.payload)
        head = _HEADER.pack(zlib.crc32(payload, zlib.crc32(text)), len(text)) + text
        size = _on_disk(len(head) + len(payload))
        while size <= self.max_bytes < self.bytes + size and self._can_drop:
            self._drop_oldest()
        if self.bytes + size > self.max_bytes:
            return False
        while not self._write(head, payload):  # the disk is full, though the spool is not
            room = self.bytes - size
            while self._can_drop and self.bytes > room:
                self._drop_oldest()
        self._sizes[self._next] = size
        self._unread.append(self._next)
        self.bytes += size
        self._next += 1
        return True

    def read(self) -> Iterator[OutgoingMessage]:
        """Yields the unread messages, oldest first. Each stays on disk until `remove`."""
        while self._unread:
            number = self._unread.popleft()
            try:
                message = self._load(number)
            except OSError as error:  # such as a lack of permission; the file may be valid
                self.problem = f"cannot read {self._path(number)}: {error.strerror}"
                self.hold(number)
                continue
            if message:
                yield message
            else:
                self._lose(number, None, Outcome.SPOOL_DAMAGED)

    def remove(self, number: int) -> None:
        self.bytes -= self._sizes.pop(number)
        with contextlib.suppress(OSError):  # at worst, it is delivered again after a restart
            self._path(number).unlink()

    def _lock_directory(self) -> None:
        """Creates and locks the folder. Raises `UserError` if it is in use or of another format."""
        self._directory.mkdir(parents=True, exist_ok=True, mode=0o700)
        with contextlib.ExitStack() as on_failure:
            path = self._directory / "FORMAT"
            self._format_file = file = on_failure.enter_context(path.open("a+", errors="replace"))
            if sys.platform != "win32":
                import fcntl

                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise UserError(
                        f"the spool {self._directory} is in use by another daemon"
                    ) from None
            file.seek(0)
            if (found := file.read(100)) not in ("", FORMAT):
                raise UserError(f"this version cannot read {self._directory}, a {found.strip()!r}")
            file.write("" if found else FORMAT)
            file.flush()
            self._partial.unlink(missing_ok=True)
            on_failure.pop_all()

    @property
    def _can_drop(self) -> bool:
        return bool(self._held or self._unread)

    def _path(self, number: int) -> Path:
        return self._directory / f"{number:020}.msg"

    def _write(self, head: bytes, payload: bytes) -> bool:
        """Writes the next file. Returns False if the disk is full and a drop could make room."""
        try:
            with self._partial.open("wb") as file:
                file.writelines((head, payload))
            self._partial.replace(self._path(self._next))
        except OSError as error:
            with contextlib.suppress(OSError):
                self._partial.unlink()
            if error.errno in _DISK_FULL and self._can_drop:
                return False
            raise
        return True

    def _load(self, number: int) -> OutgoingMessage | None:
        """Reads a message, or returns None if it is corrupt or gone. May raise `OSError`."""
        try:
            data = memoryview(self._path(number).read_bytes())
            checksum, text_bytes = _HEADER.unpack_from(data)
            if zlib.crc32(data[_HEADER.size :]) != checksum:
                return None
            end = _HEADER.size + text_bytes
            about = json.loads(bytes(data[_HEADER.size : end]))
            names = about["source"], about["product"], about["topic"]
            return OutgoingMessage(*names, bytes(data[end:]), spool_number=number)
        except (FileNotFoundError, struct.error, ValueError, KeyError, TypeError):
            return None

    def _drop_oldest(self) -> None:
        number = min(filter(None, (self._held, self._unread)), key=lambda q: q[0]).popleft()
        message = None
        with contextlib.suppress(OSError):
            message = self._load(number)
        self._lose(number, message, Outcome.SPOOL_FULL)

    def _lose(self, number: int, message: OutgoingMessage | None, outcome: Outcome) -> None:
        """Deletes a file and records the loss. A blank message stands for an unreadable one."""
        self.losses.append((message or OutgoingMessage("", "", "", b""), outcome))
        self.remove(number)
