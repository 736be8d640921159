"""Fits the large messages in flight, and the keep alive, to the speed of the link.

MQTT cannot interrupt a message, so on a slow link each large one in flight delays all that follow.
They are limited by a window of bytes, much like TCP's congestion window. It starts at 0, which
lets one through at a time. A large message is slow if its delivery takes over a second longer than
the fastest on this connection. A slow one halves the window. Any other adds its size to the window,
if that has been full since the last one. Small messages do not count against it.
"""

import math

from rangefeed.service.mqtt.outbox import OutgoingMessage

_MAX_WINDOW_BYTES = 16 * 2**20  # a message in flight cannot be dropped, spooled or overtaken
_MAX_QUEUEING_S = 1.0
_MAX_KEEPALIVE_FACTOR = 16


class FlowControl:
    """Is in charge of the window for large messages, and of the factor on the keep alive."""

    def __init__(self) -> None:
        self.keepalive_factor = 1
        self.large_bytes = 0  # in flight
        self.is_slow = False  # whether the last large message queued for over a second
        self._window_bytes = 0
        self._round_trip_s = math.inf  # the fastest delivery on this connection
        self._was_full = self._has_delivered_large = False

    def has_room(self, message: OutgoingMessage) -> bool:
        """Whether the message may be sent now. If not, notes that the window was full."""
        if not message.is_large or self.large_bytes <= self._window_bytes:
            return True
        self._was_full = True
        return False

    def on_sent(self, message: OutgoingMessage) -> None:
        if message.is_large:
            self.large_bytes += message.size

    def on_settled(self, message: OutgoingMessage, delivered_in_s: float | None) -> None:
        """Adjusts the window for a message that has ended. The time is None unless delivered."""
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
        """Resets the window, and returns whether the next connection gets a longer keep alive.

        It does if this connection broke before its first large message was delivered, with one in
        flight, and `outlasted_keepalive` says that some message had been in flight for longer than
        the keep alive. The link may have been healthy: a proxy can hide that bytes are moving, and
        some brokers count only whole packets as a sign of life.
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
