"""MISB ST 1002 range imagery, from files or from a broker, and to files or a link.

What is named here, and `rangefeed.geometry.RsmGrid`, is the public API. All else is internal.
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
