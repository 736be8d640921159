"""Fits what is in flight, and our patience, to the speed of the link."""

import math

from rangefeed.service.mqtt.outbox import OutgoingMessage

_MAX_WINDOW_BYTES = 16 * 2**20  # what is in flight can be neither dropped, spooled nor passed
_MAX_QUEUEING_S = 1.0
_MAX_KEEPALIVE_FACTOR = 16


class FlowControl:
    """One bulky message may always be in flight, and more while they take under a second."""

    def __init__(self) -> None:
        self.keepalive_factor = 1
        self.large_bytes = 0  # in flight
        self.is_slow = False  # for the last bulky message
        self._window_bytes = 0
        self._round_trip_s = math.inf
        self._was_full = self._has_delivered_large = False

    def has_room(self, message: OutgoingMessage) -> bool:
        if not message.is_large or self.large_bytes <= self._window_bytes:
            return True
        self._was_full = True
        return False

    def on_sent(self, message: OutgoingMessage) -> None:
        if message.is_large:
            self.large_bytes += message.size

    def on_settled(self, message: OutgoingMessage, delivered_in_s: float | None) -> None:
        if message.is_large:
            self.large_bytes -= message.size
        if delivered_in_s is None:
            return
        self._round_trip_s = min(self._round_trip_s, delivered_in_s)
        if message.is_large:
            self._has_delivered_large = True
            self.is_slow = delivered_in_s > self._round_trip_s + _MAX_QUEUEING_S
            if self.is_slow:
                self._window_bytes //= 2
            elif self._was_full:
                self._window_bytes = min(self._window_bytes + message.size, _MAX_WINDOW_BYTES)
            self._was_full = False

    def on_connection_lost(self, outlasted_keepalive: bool) -> bool:
        """Whether the next connection gets a longer keep-alive.

        A proxy can hide that bytes are moving, and some brokers count only whole packets.
        """
        before = self.keepalive_factor
        if self._has_delivered_large or not self.large_bytes:
            self.keepalive_factor = 1
        elif outlasted_keepalive:
            self.keepalive_factor = min(2 * before, _MAX_KEEPALIVE_FACTOR)
        self.large_bytes = self._window_bytes = 0
        self._round_trip_s = math.inf
        self.is_slow = self._has_delivered_large = False
        return self.keepalive_factor > before
