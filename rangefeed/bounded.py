"""Tables whose keys come from a stream, and so must not grow without end."""

from collections.abc import Callable
from typing import TypeVar

_MAX_OF_EACH = 16

Key = TypeVar("Key")
Value = TypeVar("Value")


def bounded(table: dict[Key, Value], key: Key, make: Callable[[], Value]) -> Value:
    if key not in table:
        if len(table) >= _MAX_OF_EACH:
            del table[next(reversed(table))]  # the first ones are the likeliest to be real
        table[key] = make()
    return table[key]
