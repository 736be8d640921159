"""Text files as people save them: with a byte-order mark, in UTF-16, with any line ending."""

import codecs
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rangefeed.config.errors import UserError

Report = Callable[[str], None]

_REPLACEMENT = "\ufffd"
# Byte by byte, as a file in UTF-8 may have been added to by a program that does not know it.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _decode(path: Path, on_guess: Report | None = None) -> str:
    """With U+FFFD for each byte that is not of the file's encoding."""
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
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _refuse_code_page(path: Path, text: str) -> None:
    """A legacy code page does not say which one it is, so it is never guessed in silence."""
    if _REPLACEMENT in text:
        line = text.count("\n", 0, text.index(_REPLACEMENT)) + 1
        raise UserError(f"{path}, line {line}: not UTF-8 or UTF-16; save it as UTF-8")


def read_text(path: Path, on_guess: Report | None = None) -> str:
    """With `on_guess` to hear of it, what is not Unicode is taken for Windows-1252."""
    text = _decode(path, on_guess)
    _refuse_code_page(path, text)
    return text


def read_toml(path: Path, on_guess: Report | None = None) -> dict[str, Any]:
    """Comments may be in any code page."""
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
