"""What is kept while nobody looks: recent faults and warnings, and the track. O(1) an event."""

import math
import time
from collections import deque
from dataclasses import dataclass

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.pipeline.doubts import Code
from rangefeed.pipeline.events import Event, Frame, Located, Point
from rangefeed.pipeline.pose import Platform

_TRACK_POINTS, _TRACK_STEP_S = 600, 1.0
_MAX_DETAIL = 300


@dataclass(frozen=True, slots=True)
class RecentFault:
    detail: str
    at: float  # monotonic


class History:
    def __init__(self) -> None:
        self.faults: dict[Reason, RecentFault] = {}  # the last of each reason
        self.warnings: dict[Code, RecentFault] = {}
        self.track: deque[tuple[float, float]] = deque(maxlen=_TRACK_POINTS)  # longitude, latitude
        self.platform: Platform | None = None
        self._last_track_point = -math.inf

    def observe(self, event: Event) -> None:
        if isinstance(event, Frame | Located | Point | Platform):
            for doubt in event.doubts:
                self.warnings[doubt.code] = RecentFault(
                    doubt.detail[:_MAX_DETAIL], time.monotonic()
                )
        if isinstance(event, Fault):
            self.faults[event.reason] = RecentFault(event.detail[:_MAX_DETAIL], time.monotonic())
        elif isinstance(event, Platform):
            self.platform, now = event, time.monotonic()
            if event.position and now - self._last_track_point >= _TRACK_STEP_S:
                self._last_track_point = now
                self.track.append((event.position.longitude, event.position.latitude))
