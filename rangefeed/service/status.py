"""Measures a source's state and recent rates, for its retained `status` message."""

import time
from collections import deque
from typing import Literal, NamedTuple

from rangefeed.codecs.faults import Reason
from rangefeed.products.messages import StatusMessage
from rangefeed.service.source_runner import SourceRunner

STALE_AFTER_S = 3.0
_RATE_SAMPLES = 5
_HARMLESS = (Reason.DEVIATION, Reason.DUPLICATE, Reason.TS_DUPLICATE, Reason.CLOCK_JUMP)

State = Literal["receiving", "stale", "offline"]


class _Totals(NamedTuple):
    """A source's running totals at one moment."""

    at: float
    frames: int
    bits: int
    faults: int


def state_of(source: SourceRunner) -> State:
    """Returns whether a source is receiving, has gone stale, or has never sent anything.

    It goes by when datagrams were last read, so a source that the daemon lags behind is
    `receiving`.
    """
    if source.reader.last_read is None:
        return "offline"
    return "receiving" if time.monotonic() - source.reader.last_read < STALE_AFTER_S else "stale"


def harmful_faults(source: SourceRunner) -> int:
    """Counts a source's faults, leaving out the kinds that lose no data."""
    return sum(count for reason, count in source.counts.faults.items() if reason not in _HARMLESS)


class StatusMeter:
    """Builds a source's status messages, with rates taken over its last five reports."""

    def __init__(self, source: SourceRunner, instance: str) -> None:
        self.source = source
        self._instance = instance
        self._samples = deque([self._sample()], _RATE_SAMPLES)

    def _sample(self) -> _Totals:
        source = self.source
        bits = 8 * source.link.traffic.bytes
        return _Totals(time.monotonic(), source.counts.frames_out, bits, harmful_faults(source))

    def measure(self, state: State | None = None) -> StatusMessage:
        first, last = self._samples[0], self._sample()
        self._samples.append(last)
        seconds = max(last.at - first.at, 1e-3)
        return StatusMessage(
            **self.source.products.envelope(),
            state=state or state_of(self.source),
            instance=self._instance,
            frames_per_s=round((last.frames - first.frames) / seconds, 2),
            bits_per_s=round((last.bits - first.bits) / seconds),
            faults_per_s=round((last.faults - first.faults) / seconds, 2),
            last_frame_time_us=self.source.counts.last_frame_time_us,
            link_down=self.source.link.down,
        )
