"""Reads, writes and subscribes to MISB ST 1002 range imagery.

The names in `__all__`, and `rangefeed.geometry.RsmGrid`, are the public API. All else is internal.

To follow a datagram from the socket to the broker, read these in order:

1. `service/link_reader.py` reads batches of datagrams from a link (`service/links/`).
2. `pipeline/pipeline.py` turns them into events: KLV sets, then range frames, which it matches to
   the video and places on the ground. `codecs/` has the wire formats, `geometry/` the mathematics.
3. `service/source_runner.py` gives each event to `products/maker.py`, which builds the messages.
4. `service/mqtt/` queues the messages and publishes them.

A recording takes the same pipeline by way of `files/`. `cli/` holds the commands.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rangefeed.files.reading import read
    from rangefeed.pipeline.frames.range_frame import RangeFrame
    from rangefeed.service.mqtt.subscriber import subscribe
    from rangefeed.service.writing import write

__all__ = ["RangeFrame", "read", "subscribe", "write"]

_HOMES = {
    "RangeFrame": "rangefeed.pipeline.frames.range_frame",
    "read": "rangefeed.files.reading",
    "subscribe": "rangefeed.service.mqtt.subscriber",
    "write": "rangefeed.service.writing",
}


def __getattr__(name: str) -> object:
    """Imports on first use, so that `--help` and the embedded broker start without numpy."""
    if name == "geometry":
        return importlib.import_module("rangefeed.geometry")
    if name not in _HOMES:
        raise AttributeError(f"module 'rangefeed' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "geometry"]
