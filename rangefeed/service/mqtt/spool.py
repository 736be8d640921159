"""Messages on disk, oldest first. Blocking, and for one thread.

docs/reference/delivery.md has the format.
Each message is a file, written aside and renamed into place. So a kill leaves whole messages only,
and room can always be made on a full disk, which a database could not promise.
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
_HEADER = struct.Struct(">II")  # the CRC-32 of all that follows; the size of the JSON
_NAME = re.compile(r"(\d{20})\.msg")
_BLOCK_BYTES = 4096
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)

Loss = tuple[OutgoingMessage, Outcome]


def _on_disk(size: int) -> int:
    return -(-size // _BLOCK_BYTES) * _BLOCK_BYTES


class Spool:
    def __init__(self, directory: Path, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.losses: deque[Loss] = deque()  # for the caller to count
        self.problem: str | None = None  # for the caller to log and clear
        self._directory = directory
        self._held: deque[int] = deque()  # in order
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
        self._unread.extendleft(reversed(self._held))
        self._held.clear()

    def close(self) -> None:
        self._format_file.close()

    def append(self, message: OutgoingMessage) -> bool:
        """False if it cannot fit. Raises `OSError` if the disk fails or is full of other files."""
        about = {"source": message.source, "product": message.product, "topic": message.topic}
        text, payload = json.dumps(about).encode(), bytes(message.payload)
        head = _HEADER.pack(zlib.crc32(payload, zlib.crc32(text)), len(text)) + text
        size = _on_disk(len(head) + len(payload))
        while size <= self.max_bytes < self.bytes + size and self._can_drop:
            self._drop_oldest()
        if self.bytes + size > self.max_bytes:
            return False
        while not self._write(head, payload):
            room = self.bytes - size
            while self._can_drop and self.bytes > room:
                self._drop_oldest()
        self._sizes[self._next] = size
        self._unread.append(self._next)
        self.bytes += size
        self._next += 1
        return True

    def read(self) -> Iterator[OutgoingMessage]:
        """Each stays on disk until it is `remove`d."""
        while self._unread:
            number = self._unread.popleft()
            try:
                message = self._load(number)
            except OSError as error:  # which says nothing against the file
                self.problem = f"cannot read {self._path(number)}: {error.strerror}"
                self.hold(number)
                continue
            if message:
                yield message
            else:
                self.losses.append(
                    (OutgoingMessage("", "", "", b"", spool_number=number), Outcome.SPOOL_DAMAGED)
                )
                self.remove(number)

    def remove(self, number: int) -> None:
        self.bytes -= self._sizes.pop(number)
        with contextlib.suppress(OSError):  # at worst, it is delivered again after a restart
            self._path(number).unlink()

    def _lock_directory(self) -> None:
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

    @property
    def _partial(self) -> Path:
        return self._directory / "partial.tmp"

    def _path(self, number: int) -> Path:
        return self._directory / f"{number:020}.msg"

    def _write(self, head: bytes, payload: bytes) -> bool:
        """False if the disk is full and something of ours could make room."""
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
        """None if it is damaged or gone. Raises `OSError` if it cannot be read."""
        try:
            data = memoryview(self._path(number).read_bytes())
            checksum, text_bytes = _HEADER.unpack_from(data)
            if zlib.crc32(data[_HEADER.size :]) != checksum:
                return None
            end = _HEADER.size + text_bytes
            about = json.loads(bytes(data[_HEADER.size : end]))
            return OutgoingMessage(
                about["source"],
                about["product"],
                about["topic"],
                bytes(data[end:]),
                spool_number=number,
            )
        except (FileNotFoundError, struct.error, ValueError, KeyError, TypeError):
            return None

    def _drop_oldest(self) -> None:
        number = min(filter(None, (self._held, self._unread)), key=lambda q: q[0]).popleft()
        message = OutgoingMessage("", "", "", b"", spool_number=number)
        with contextlib.suppress(OSError):
            message = self._load(number) or message
        self.losses.append((message, Outcome.SPOOL_FULL))
        self.remove(number)
