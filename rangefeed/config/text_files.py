"""Reads text files as people save them: in UTF-8, UTF-16 or UTF-32, with any line ending.

A file in a legacy code page does not say which one it uses, so that is never guessed silently. A
caller that passes `on_guess` gets it read as Windows-1252, and a notice for the user. Any other
caller gets a `UserError` that names the line.
"""

import codecs
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rangefeed.config.errors import UserError

Notify = Callable[[str], None]  # takes a one-line notice for the user

_REPLACEMENT = "\ufffd"  # what a decoder puts in place of a byte that it cannot read
_BYTE_ORDER_MARK, _DOS_END_OF_FILE = "\ufeff", "\x1a"
# Python's "surrogateescape" turns each byte that is not UTF-8 into U+DC00 plus that byte. Only
# those are mapped, since an older program may have appended to a file that began as UTF-8.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def _encoding(data: bytes) -> str:
    """Detects the encoding from a byte-order mark, or from the zero byte of ASCII in UTF-16."""
    # UTF-32 first: its little-endian mark begins with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _decode(path: Path, on_guess: Notify | None = None) -> str:
    """Returns a file's text with plain line feeds, and U+FFFD for each undecodable byte."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    text = data.decode(_encoding(data), "replace")
    if on_guess and _REPLACEMENT in text and _encoding(data) == "utf-8":
        western = data.decode(errors="surrogateescape").translate(_WINDOWS_1252)
        if _REPLACEMENT not in western:
            on_guess(f"{path} is read as Windows-1252; if its letters look wrong, save it as UTF-8")
            text = western
    return re.sub("\r\n?", "\n", text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE))


def _refuse_code_page(path: Path, text: str) -> None:
    """Raises a `UserError` that names the first line with an undecodable byte, if there is one."""
    if _REPLACEMENT in text:
        line = text.count("\n", 0, text.index(_REPLACEMENT)) + 1
        raise UserError(f"{path}, line {line}: not UTF-8 or UTF-16; save it as UTF-8")


def read_text(path: Path, on_guess: Notify | None = None) -> str:
    """Returns a file's text. With `on_guess`, bytes that are not Unicode count as Windows-1252."""
    text = _decode(path, on_guess)
    _refuse_code_page(path, text)
    return text


def read_toml(path: Path, on_guess: Notify | None = None) -> dict[str, Any]:
    """Parses a TOML file. Its comments may be in any code page, since they are thrown away."""
    text = _decode(path)
    if on_guess and _REPLACEMENT in re.sub("#.*", "", text):
        text = _decode(path, on_guess)
    try:
        tree = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; write a Windows path in 'single quotes'" if ":\\" in text else ""
        raise UserError(f"{path} is not valid TOML: {error}{hint}") from None
    if _REPLACEMENT in repr(tree):
        _refuse_code_page(path, re.sub(r"(?m)^[ \t]*#.*", "", text))
    return tree
