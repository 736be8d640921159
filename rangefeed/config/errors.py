"""A user's mistake, told in one line."""

import difflib
import re
from collections.abc import Iterable

from pydantic import ValidationError

# One slash will do, since a URL that was taken for a path has lost the other.
_PASSWORD = re.compile(r"""(\w:/+[^\s/:@]*:)(?:\S{0,512}|[^'"@]{0,512})@""")
_SECRET_OPTION = re.compile(
    r"""([?&]\w*(?:pass|pwd|token|secret|streamid)\w*=)[^&'"]*?(?=[&'"]|: |$)""", re.I
)


class UserError(Exception):
    """The command line prints this on one line and exits with status 2."""


class BadValue(UserError, ValueError):
    """A mistake that a caller of the Python API can make too."""


def without_passwords(text: str) -> str:
    """For text that others made, and that may repeat a URL."""
    return _SECRET_OPTION.sub(r"\1***", _PASSWORD.sub(r"\1***@", text))


def printable(text: object) -> str:
    """`text` with no password, and no control character to forge a line or drive a terminal."""
    shown = without_passwords(str(text))
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in shown)


def explain(error: ValidationError, known_keys: Iterable[str] = ()) -> str:
    """Each problem as `key: cause`. Values are left out, since one may be a password."""
    problems = []
    for problem in error.errors():
        path = [without_passwords(str(part)) for part in problem["loc"] if part != "[key]"]
        cause = problem["msg"].removeprefix("Value error, ")
        if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            near = difflib.get_close_matches(path[-1], set(known_keys) - {path[-1]}, n=1)
            cause = f"unknown key; did you mean {near[0]}?" if near else "unknown key"
        problems.append(f"{'.'.join(path)}: {cause}" if path else cause)
    return "; ".join(problems)
