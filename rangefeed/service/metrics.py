"""The Prometheus metrics of the daemon.

The stages keep their counts as plain integers, which are read only when someone scrapes. So a
metric costs the datagram's path nothing. docs/reference/metrics.md lists them all.
"""

from collections.abc import Collection, Iterable
from functools import partial
from importlib.metadata import version

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.metrics import disable_created_metrics
from prometheus_client.registry import Collector

from rangefeed.codecs.faults import Reason
from rangefeed.pipeline.ingest import klv_sets
from rangefeed.pipeline.ingest.ingested import PacketLoss
from rangefeed.pipeline.quality import WarningCode
from rangefeed.products.event_counts import FRAME_OUTCOMES
from rangefeed.service.deliveries import Deliveries
from rangefeed.service.mqtt.delivery_queue import DeliveryQueue
from rangefeed.service.mqtt.instance_monitor import InstanceMonitor
from rangefeed.service.mqtt.publisher import Publisher
from rangefeed.service.recorder import Recorder
from rangefeed.service.reloader import Reloader
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.status import state_of

_CHECKSUM_REASONS = (Reason.CRC, Reason.CRC_VALUE_ONLY, Reason.PRODUCER_CHECKSUM)
# Each metric's name, without `rangefeed_`, and its help text. They are served in this order.
# A name that ends in _total is a counter, and any other a gauge.
_HELP = {
    "build_info": "The version.",
    "received_bytes_total": "Payload bytes read from the link.",
    "datagrams_total": "Datagrams read.",
    "refused_datagrams_total": "Datagrams from senders not allowed.",
    "kernel_drops_total": "Datagrams lost to a full socket buffer.",
    "receive_buffer_bytes": "The socket buffer that the kernel granted.",
    "continuity_errors_total": "Gaps in the transport stream.",
    "crc_failures_total": "Sets discarded for their CRC or checksum.",
    "frames_lost_total": "Frames of which no valid set arrived.",
    "points_total": "Single-point measurements.",
    "video_frames_total": "Video frames seen.",
    "last_frame_timestamp_seconds": "When the last frame or point came; 0 if none has.",
    "source_receiving": "1 while datagrams are coming in.",
    "link_up": "1 while the source's link is open or connected.",
    "link_lost_packets_total": "RTP or SRT packets lost on the link.",
    "link_repaired_packets_total": "Lost packets that FEC rebuilt or SRT fetched again.",
    "link_unrepaired_packets_total": "Packets lost for good.",
    "link_round_trip_seconds": "The round-trip time of a connected SRT link; otherwise 0.",
    "frames_total": "Range frames by outcome.",
    "faults_total": "Problems in the stream by reason.",
    "warnings_total": "Frames, points and poses that carried a warning.",
    "klv_packets_total": "Valid KLV packets by set.",
    "broker_connected": "1 while connected to the broker.",
    "broker_connections_total": "Connections made to the broker.",
    "outbox_bytes": "Bytes that await the broker in memory.",
    "outbox_limit_bytes": "The bound on the outbox.",
    "outbox_messages": "Messages that await the broker in memory.",
    "spool_bytes": "Bytes that await the broker on disk.",
    "spool_limit_bytes": "The cap on the spool; 0 without one.",
    "spool_messages": "Messages that await the broker on disk.",
    "spool_held_messages": (
        "Spooled messages that cannot be read, or that the broker seems not to take."
    ),
    "instance_clash": "1 while another daemon on the broker has this one's name.",
    "messages_total": "MQTT messages by how they ended.",
    "published_total": "Messages that the broker acknowledged.",
    "published_bytes_total": "Payload bytes that the broker acknowledged.",
    "config_last_reload_successful": "0 while the configuration on disk has been refused.",
    "recorded_bytes_total": "Bytes written by --record.",
    "unrecorded_datagrams_total": "Datagrams that --record could not write.",
}


class _Scrape:
    """Gathers the samples of one scrape into their metric families."""

    def __init__(self) -> None:
        self.families: dict[str, Metric] = {}
        for name, meaning in _HELP.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            self.families[name] = kind(f"rangefeed_{name}", meaning)

    def add(self, name: str, value: float, **labels: str) -> None:
        self.families[name].add_sample(f"rangefeed_{name}", labels, value)


class Metrics(Collector):
    """Reads the counts of the daemon's parts, and renders them for `/metrics`."""

    def __init__(
        self,
        sources: Collection[SourceRunner],
        publisher: Publisher,
        queue: DeliveryQueue,
        deliveries: Deliveries,
        recorder: Recorder | None,
        instance_monitor: InstanceMonitor,
        reloader: Reloader | None,
    ) -> None:
        self._sources, self._recorder, self._reloader = sources, recorder, reloader
        self._publisher, self._queue, self._deliveries = publisher, queue, deliveries
        self._instance_monitor = instance_monitor
        self._version = version("rangefeed")
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = CollectorRegistry()
        self._registry.register(self)
        self._registry.register(deliveries.latency)
        ProcessCollector(namespace="rangefeed", registry=self._registry)

    def render(self) -> bytes:
        """Returns all metrics in Prometheus's text format."""
        return generate_latest(self._registry)

    def collect(self) -> Iterable[Metric]:
        """Reads every count afresh. The registry calls this for each `render`."""
        scrape, recorder = _Scrape(), self._recorder
        scrape.add("build_info", 1, version=self._version)
        has_failed = self._reloader and self._reloader.has_failed
        scrape.add("config_last_reload_successful", not has_failed)
        for source in self._sources:
            _add_link(scrape, source)
            _add_pipeline(scrape, source)
            add, name = partial(scrape.add, source=source.name), source.name
            add("recorded_bytes_total", recorder.recorded_bytes[name] if recorder else 0)
            add("unrecorded_datagrams_total", recorder.lost_datagrams(name) if recorder else 0)
        self._add_delivery(scrape)
        return scrape.families.values()

    def _add_delivery(self, scrape: _Scrape) -> None:
        scrape.add("broker_connected", self._publisher.connected)
        scrape.add("broker_connections_total", self._publisher.connections)
        scrape.add("instance_clash", self._instance_monitor.has_name_clash)
        for name, value in self._queue.usage()._asdict().items():
            scrape.add(name, value)
        for (source, outcome), count in self._deliveries.outcomes.items():
            scrape.add("messages_total", count, source=source, outcome=str(outcome))
        for (source, product), count in self._deliveries.delivered.items():
            scrape.add("published_total", count, source=source, product=product)
        for source, size in self._deliveries.delivered_bytes.items():
            scrape.add("published_bytes_total", size, source=source)


def _add_link(scrape: _Scrape, source: SourceRunner) -> None:
    add = partial(scrape.add, source=source.name)
    link, loss = source.link, source.reader.loss or PacketLoss()
    add("received_bytes_total", link.traffic.bytes)
    add("datagrams_total", link.traffic.datagrams)
    add("refused_datagrams_total", link.traffic.refused)
    add("kernel_drops_total", link.traffic.kernel_drops)
    add("receive_buffer_bytes", link.buffer_bytes)
    add("source_receiving", state_of(source) == "receiving")
    add("link_up", link.down is None)
    add("link_lost_packets_total", loss.lost)
    add("link_repaired_packets_total", loss.repaired)
    add("link_unrepaired_packets_total", loss.lost_for_good)
    add("link_round_trip_seconds", link.round_trip_s or 0)


def _add_pipeline(scrape: _Scrape, source: SourceRunner) -> None:
    add, counts = partial(scrape.add, source=source.name), source.counts
    add("continuity_errors_total", counts.faults[Reason.CONTINUITY])
    add("crc_failures_total", sum(counts.faults[reason] for reason in _CHECKSUM_REASONS))
    add("frames_lost_total", source.pipeline.lost_frames.count)
    add("points_total", counts.points)
    add("video_frames_total", counts.video_frames)
    add("last_frame_timestamp_seconds", source.last_frame or 0)
    for outcome in FRAME_OUTCOMES:
        add("frames_total", counts.frames[outcome], outcome=outcome)
    for reason in Reason:
        add("faults_total", counts.faults[reason], reason=reason.value)
    for code in WarningCode:
        add("warnings_total", counts.warnings[code], code=code.value)
    by_set = dict.fromkeys([*klv_sets.NAMES.values(), klv_sets.OTHER], 0)
    for (_, key), count in source.pipeline.packets.items():
        by_set[klv_sets.NAMES.get(key, klv_sets.OTHER)] += count
    for name, count in by_set.items():
        add("klv_packets_total", count, set=name)
