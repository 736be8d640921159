"""Finds which message a broker refuses by disconnecting. MQTT 3.1.1 has no other way to refuse.

The messages that were in flight when a connection broke become suspects, and are sent again one at
a time. One that keeps breaking the connection is given up. When two have been given up, each larger
than any that got through, the larger one's size is taken as the broker's limit for a minute. All of
that is a guess, since a bad link looks the same. Only an MQTT 5 reason code makes it certain.
"""

import math
import time
from collections.abc import Sequence

from rangefeed.service.mqtt.outbox import Outcome, OutgoingMessage

_ATTEMPTS_IF_LARGEST, _ATTEMPTS_OTHERWISE = 3, 10  # "largest": beyond any delivered so far
_LIMIT_LASTS_S = 60.0
_LIMIT_MARGIN = 0.99  # messages of one product differ by a few bytes


class OversizeDetector:
    """Learns a broker's unannounced size limit, and says which messages are not worth sending."""

    def __init__(self) -> None:
        self._largest_delivered = 0
        self._last_given_up = 0  # a size, like the above
        # The guessed limit, and the size that the broker refused. Each is (bytes, when it expires).
        self._limit = self._stated_limit = (math.inf, 0.0)

    def on_connection_lost(self, in_flight: Sequence[OutgoingMessage]) -> None:
        """Marks the messages as suspects. A break counts against one only if it was alone."""
        if len(in_flight) == 1:
            in_flight[0].broken_connections += 1
        for message in in_flight:
            message.is_suspect = True

    def on_packet_too_large(self, message: OutgoingMessage) -> None:
        """Remembers that the broker refused this size with the reason code Packet too large."""
        self._stated_limit = (message.size, time.monotonic() + _LIMIT_LASTS_S)
        self._learn_limit(message.size)

    def is_known_too_large(self, message: OutgoingMessage) -> bool:
        """Whether the broker has lately refused, as too large, a message no larger than this."""
        limit, until = self._stated_limit
        return message.size >= limit and time.monotonic() < until

    def guess_outcome(self, message: OutgoingMessage) -> Outcome | None:
        """Returns why the broker would probably refuse this message, or None to send it."""
        limit, until = self._limit
        if message.size >= limit and time.monotonic() < until:
            return Outcome.TOO_LARGE
        if message.size <= self._largest_delivered:
            return Outcome.REFUSED if message.broken_connections >= _ATTEMPTS_OTHERWISE else None
        if message.broken_connections < _ATTEMPTS_IF_LARGEST:
            return None
        if self._last_given_up > self._largest_delivered:
            self._learn_limit(max(message.size, self._last_given_up))
        self._last_given_up = message.size
        return Outcome.TOO_LARGE

    def on_delivered(self, message: OutgoingMessage) -> None:
        self._largest_delivered = max(self._largest_delivered, message.size)

    def _learn_limit(self, refused_size: int) -> None:
        """Sets the guessed limit a little below a refused size, but above what was delivered."""
        limit = max(refused_size * _LIMIT_MARGIN, min(refused_size, self._largest_delivered + 1))
        self._limit = (limit, time.monotonic() + _LIMIT_LASTS_S)
