"""A user's mistake, told in one line."""

import difflib
from collections.abc import Iterable

from pydantic import ValidationError


class UserError(Exception):
    """The command line prints this on one line and exits with status 2."""


def printable(text: object) -> str:
    """`text` with control characters escaped: it cannot forge a line or drive a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def explain(error: ValidationError, known_keys: Iterable[str] = ()) -> str:
    """Each problem as `key: cause`. Values are left out, since one may be a password."""
    problems = []
    for problem in error.errors():
        path = [str(part) for part in problem["loc"] if part != "[key]"]
        cause = problem["msg"].removeprefix("Value error, ")
        if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            near = difflib.get_close_matches(path[-1], set(known_keys) - {path[-1]}, n=1)
            cause = f"unknown key; did you mean {near[0]}?" if near else "unknown key"
        problems.append(f"{'.'.join(path)}: {cause}" if path else cause)
    return "; ".join(problems)
