"""The range frame that users of the Python API receive."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class RangeFrame:
    """One range image."""

    time_us: int
    """Microseconds since 1970, as the stream states them."""

    range: NDArray[np.float32]
    """Rows × columns, in metres. NaN where there is no value."""

    sigma: NDArray[np.float32] | None
    """The standard deviation of each range, in metres; None if none was sent."""

    kind: Literal["perspective", "depth"]
    """Distance from the perspective centre, or from the plane through it."""

    missing_sections: tuple[int, ...] = ()
    """The strips that never came and are NaN, counted from 1."""

    transform: NDArray[np.float64] | None = None
    """3 × 3, from this image's (row, column, 1) to the collaborative image's."""

    source: str = ""
    """The name of the source or file."""

    pid: int | None = None
    """The transport stream PID; None for bare KLV."""

    security: str | None = None
    """The source's ST 0102 marking."""
    measured: bool | None = None
    """True if a range sensor measured it, False if it was computed; None if that is not sent."""
    warnings: tuple[str, ...] = ()
    """Reasons to doubt its place or its video frame, as codes. Empty when nothing is in doubt."""
