"""A message's bytes. A large one stays in pieces, so that its arrays reach the socket uncopied."""

from collections.abc import Sequence
from dataclasses import dataclass

from rangefeed.codecs.klv import Buffer

_LARGE_BYTES = 2**18  # under this, a copy costs less than a write for each piece


@dataclass(frozen=True, slots=True)
class Pieces:
    """A large payload, as buffers that are to be written one after another."""

    parts: Sequence[Buffer]  # none empty
    size: int

    def __len__(self) -> int:
        return self.size

    def __bytes__(self) -> bytes:
        return b"".join(self.parts)


Payload = bytes | Pieces


def gather(parts: Sequence[Buffer]) -> Payload:
    """Makes a payload of `parts`: joined if it is small, and otherwise left in pieces."""
    if (size := sum(map(len, parts))) < _LARGE_BYTES:
        return b"".join(parts)
    return Pieces([part for part in parts if part], size)
