"""Bounds on what a stream may ask us to allocate or compute."""

from dataclasses import dataclass

from rangefeed.codecs.faults import DecodeError, Reason


@dataclass(frozen=True, slots=True)
class Limits:
    """The largest sizes that a stream may declare: the `[limits]` table of the settings."""

    packet_bytes: int = 64 * 2**20  # of one KLV packet
    pixels: int = 16 * 2**20  # of a frame, and the elements of any ST 1303 array
    sections: int = 4096  # of a frame
    nesting: int = 8  # depth of ST 0601 segment and amend sets
    patches: int = 65536  # of a run-length array


DEFAULT_LIMITS = Limits()


def check_limit(what: str, declared: int, limit: int) -> None:
    """Raises a `DecodeError` of reason `LIMIT` if a declared size is over its limit."""
    if declared > limit:
        raise DecodeError(f"{what}: {declared} is over the limit of {limit}", Reason.LIMIT)
