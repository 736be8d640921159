"""Counts what became of each source's messages, for the metrics and the page."""

import time
from collections import Counter
from collections.abc import Collection

from prometheus_client import Histogram

from rangefeed.config.settings import SERVICE_LEVEL
from rangefeed.service.mqtt.outbox import Outcome, OutgoingMessage

_LATENCY_BUCKETS_S = (0.002, 0.005, 0.01, 0.015, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Deliveries:
    """Is in charge of the counts of outcomes, delivered messages and bytes, and of latencies."""

    def __init__(self, products: Collection[str]) -> None:
        # By (source, outcome), by (source, product), and by source.
        self.outcomes: Counter[tuple[str, str]] = Counter({(SERVICE_LEVEL, o): 0 for o in Outcome})
        self.delivered: Counter[tuple[str, str]] = Counter()
        self.delivered_bytes: Counter[str] = Counter()
        self.latest_latency_s: dict[str, float] = {}
        self.latency = Histogram(
            "rangefeed_publish_latency_seconds",
            "From a product's last datagram to the broker's acknowledgement.",
            ["source"],
            buckets=_LATENCY_BUCKETS_S,
            registry=None,
        )
        self._products = sorted(products)
        self._latency_of: dict[str, Histogram] = {}

    def set_sources(self, sources: Collection[str]) -> None:
        """Keeps counts for exactly these sources, and forgets any other.

        Each series starts at 0, or Prometheus's increase() would miss its first step.
        """
        for source in sources:
            self._latency_of[source] = self.latency.labels(source)
            self.delivered_bytes[source] += 0
            self.outcomes.update({(source, outcome): 0 for outcome in Outcome})
            self.delivered.update({(source, product): 0 for product in self._products})
        gone = self._latency_of.keys() - sources
        for source in gone:
            self.latency.remove(source)
            self.latest_latency_s.pop(source, None)
            del self._latency_of[source], self.delivered_bytes[source]
        for counts in (self.outcomes, self.delivered):
            for key in [key for key in counts if key[0] in gone]:
                del counts[key]

    def add(self, message: OutgoingMessage, outcome: Outcome) -> None:
        """Counts a message's outcome and, if it was delivered, its size and latency."""
        self.outcomes[message.source, outcome] += 1
        if outcome is not Outcome.DELIVERED:
            return
        self.delivered[message.source, message.product] += 1
        self.delivered_bytes[message.source] += len(message.payload)
        if message.arrived is not None:
            seconds = self.latest_latency_s[message.source] = time.monotonic() - message.arrived
            self._latency_of[message.source].observe(seconds)
