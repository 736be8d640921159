"""Reports a user's mistake in one line, and keeps passwords out of all that is printed."""

import difflib
import re
from collections.abc import Iterable

from pydantic import ValidationError

# The password in `scheme://user:password@`. One slash is enough, because `Path` drops the second
# from a URL that was mistaken for a file name.
_PASSWORD = re.compile(r"""(\w:/+[^\s/:@]*:)(?:\S{0,512}|[^'"@]{0,512})@""")
# The value of a query option whose name suggests a secret, such as `?passphrase=`.
_SECRET_OPTION = re.compile(
    r"""([?&]\w*(?:pass|pwd|token|secret|streamid)\w*=)[^&'"]*?(?=[&'"]|: |$)""", re.I
)


class UserError(Exception):
    """A mistake that the user can correct. The command line prints it and exits with status 2."""


class BadValue(UserError, ValueError):
    """A `UserError` that the Python API raises too, where callers expect a `ValueError`."""


def without_passwords(text: str) -> str:
    """Masks the secrets of any URL in `text`, which may be a library's error message."""
    return _SECRET_OPTION.sub(r"\1***", _PASSWORD.sub(r"\1***@", text))


def printable(text: object) -> str:
    """Returns `text` with secrets masked and control characters escaped.

    A control character from a stream could otherwise forge a log line or drive a terminal.
    """
    shown = without_passwords(str(text))
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in shown)


def explain(error: ValidationError, known_keys: Iterable[str] = ()) -> str:
    """Returns pydantic's complaints on one line, each as `key: cause`.

    Values are left out, since one may be a password. A misspelt key gets the nearest of
    `known_keys` as a suggestion.
    """
    problems = []
    for problem in error.errors():
        path = [without_passwords(str(part)) for part in problem["loc"] if part != "[key]"]
        cause = problem["msg"].removeprefix("Value error, ")
        if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            near = difflib.get_close_matches(path[-1], set(known_keys) - {path[-1]}, n=1)
            cause = f"unknown key; did you mean {near[0]}?" if near else "unknown key"
        problems.append(f"{'.'.join(path)}: {cause}" if path else cause)
    return "; ".join(problems)
