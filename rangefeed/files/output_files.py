"""Writes a command's output files without destroying anything that it could not make again.

A file is written under a temporary name in its final folder, and renamed once it is complete, so a
failure leaves no partial file. What happens to a file already under that name depends on it:

  the same content           it stays, and only its modification time is renewed
  other content              it is kept as `NAME.old-1`, which a script's `*.npz` does not match
  empty, a pipe, a device    it is written in place
"""

import contextlib
import errno
import filecmp
import itertools
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Self

from rangefeed.config.errors import UserError, printable
from rangefeed.config.text_files import Notify


class OutputFiles:
    """Writes and counts the files of one command.

    Leaving the `with` block gives the user one line about the old files kept, however many they
    are.
    """

    def __init__(self, notify: Notify = lambda notice: print(notice, file=sys.stderr)) -> None:
        self._notify = notify
        self._first_kept: tuple[Path, Path] | None = None
        self._kept = 0
        self.count = 0  # files written completely

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._first_kept:
            old, kept = self._first_kept
            notice = f"{old} held something else, which is kept as {kept}"
            if self._kept > 1:
                notice += f"; so did {self._kept - 1} more, each kept as NAME.old-N"
            self._notify(printable(notice))

    def write(self, path: Path, content: bytes) -> None:
        with self.open(path) as file:
            file.write(content)

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        """Opens `path`, or standard output for `-`. An exception leaves the old file as it was."""
        if str(path) == "-":
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif path.exists() and not (path.is_file() and path.stat().st_size):
            yield from _write_in_place(path)
        else:
            yield from self._write_atomically(path)
        self.count += 1

    def _write_atomically(self, path: Path) -> Iterator[BinaryIO]:
        """Yields a temporary file, and then renames it to `path`, or to the target of that link."""
        target = Path(os.path.realpath(path)) if path.is_symlink() else path
        # A rename would get round the file's own write protection.
        if target.exists() and not os.access(target, os.W_OK):
            raise UserError(f"cannot write {path}: {os.strerror(errno.EACCES)}")
        temporary = target.with_name(f".rangefeed-{secrets.token_hex(6)}.part")
        file = _open_for_writing(temporary, path)
        try:
            with file:
                yield file
            if target.exists():
                if _have_same_content(temporary, target):
                    target.touch()  # so that make and the like see it as up to date
                    return
                shutil.copymode(target, temporary)
                self._back_up(target)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)

    def _back_up(self, old: Path) -> None:
        """Renames `old` to the first free `NAME.old-N`, unless one already has its content."""
        for number in itertools.count(1):
            kept = old.with_name(f"{old.name}.old-{number}")
            if not os.path.lexists(kept):
                old.rename(kept)
                break
            if not kept.is_symlink() and _have_same_content(old, kept):
                break
        self._first_kept = self._first_kept or (old, kept)
        self._kept += 1


def _write_in_place(path: Path) -> Iterator[BinaryIO]:
    """Yields a device, a pipe or an empty file itself, and empties a file again after a failure.

    There is no content to lose, and a reader may already have it open.
    """
    try:
        with _open_for_writing(path, path) as file:
            yield file
    except BaseException:
        if path.is_file():
            with contextlib.suppress(OSError):
                os.truncate(path, 0)
        raise


def _open_for_writing(path: Path, known_as: Path) -> BinaryIO:
    try:
        return path.open("wb")
    except OSError as error:
        raise UserError(f"cannot write {known_as}: {error.strerror}") from None


def _have_same_content(first: Path, second: Path) -> bool:
    filecmp.clear_cache()  # the cache trusts size and time, which two quick writes can share
    return filecmp.cmp(first, second, shallow=False)
