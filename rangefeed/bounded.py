"""A dictionary with a fixed capacity, for tables whose keys come from a stream or a client."""

from collections import OrderedDict
from collections.abc import Callable
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class BoundedDict(OrderedDict[Key, Value]):
    """Holds at most `capacity` entries, and evicts one to make room for a new key.

    The first entry is evicted, which is the oldest. A caller that calls `move_to_end` on every
    use makes that the least recently used. With `evicts_newest`, the last entry goes instead:
    that suits a table of streams, where the first ones seen are real and later ones may be the
    work of bit errors.
    """

    def __init__(self, capacity: int, evicts_newest: bool = False) -> None:
        super().__init__()
        self._capacity, self._evicts_newest = capacity, evicts_newest

    def __setitem__(self, key: Key, value: Value) -> None:
        self.make_room(key)
        super().__setitem__(key, value)

    def make_room(self, key: Key) -> tuple[Key, Value] | None:
        """Evicts an entry if `key` would not fit, and returns it for the caller to clean up."""
        if key in self or len(self) < self._capacity:
            return None
        return self.popitem(last=self._evicts_newest)

    def get_or_add(self, key: Key, make: Callable[[], Value]) -> Value:
        """Returns the value of `key`, after adding `make()` if there is none."""
        if key not in self:
            self[key] = make()
        return self[key]
