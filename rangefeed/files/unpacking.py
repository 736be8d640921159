"""A file's bytes, decompressed if its first bytes say that they are compressed."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import IO, Any, cast

from rangefeed.codecs.faults import DecodeError, Reason

HEAD_BYTES = 12  # enough to tell every kind of file apart
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b\x08": lambda file: gzip.GzipFile(fileobj=file, mode="rb"),
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
}


class _Rewound(io.RawIOBase):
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


class Unpacked:
    """Damage to the compression raises `DecodeError`, once all before it has been read."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file = file
        self._packed: _Rewound | None = None
        self._given = 0
        self.head = self.read(HEAD_BYTES)
        for magic, opener in _COMPRESSIONS.items():
            if re.match(magic, self.head):
                self._packed = _Rewound(self.head, file)
                self._file = opener(cast(IO[bytes], self._packed))
                self.head = self.read(HEAD_BYTES)
                break

    @property
    def position(self) -> int:
        """In the file as it is stored."""
        return self._packed.position if self._packed else self._given

    def read(self, size: int) -> bytes:
        """What follows `head`."""
        return self._guarded(self._file.read, size)

    def read_some(self, most: int) -> bytes:
        """The same, but a live pipe is not waited on for more than it has."""
        return self._guarded(self._file.read1, most)

    def _guarded(self, read: Callable[[int], bytes], size: int) -> bytes:
        try:
            data = read(size)
        except EOFError:
            raise DecodeError("the compressed data ends early", Reason.BAD_COMPRESSION) from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            if getattr(error, "errno", None):  # the disk's fault, not the data's
                raise
            raise DecodeError("the compressed data is damaged", Reason.BAD_COMPRESSION) from None
        self._given += len(data)
        return data
