"""Prometheus metrics. Counts are plain integers, read only when someone scrapes."""

from collections.abc import Callable, Collection, Iterator, Mapping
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
from rangefeed.service.mqtt.instance_monitor import InstanceMonitor
from rangefeed.service.mqtt.publisher import Publisher
from rangefeed.service.recorder import Recorder
from rangefeed.service.reloader import Reloader
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.status import state_of

_CHECKSUM_REASONS = (Reason.CRC, Reason.CRC_VALUE_ONLY, Reason.PRODUCER_CHECKSUM)

# Name, help, value. A name that ends in _total is a counter.
_BY_SOURCE: list[tuple[str, str, Callable[[SourceRunner], float]]] = [
    ("received_bytes_total", "Payload bytes read from the link.", lambda s: s.link.traffic.bytes),
    ("datagrams_total", "Datagrams read.", lambda s: s.link.traffic.datagrams),
    (
        "refused_datagrams_total",
        "Datagrams from senders not allowed.",
        lambda s: s.link.traffic.refused,
    ),
    (
        "kernel_drops_total",
        "Datagrams lost to a full socket buffer.",
        lambda s: s.link.traffic.kernel_drops,
    ),
    (
        "receive_buffer_bytes",
        "The socket buffer that the kernel granted.",
        lambda s: s.link.buffer_bytes,
    ),
    (
        "continuity_errors_total",
        "Gaps in the transport stream.",
        lambda s: s.counts.faults[Reason.CONTINUITY],
    ),
    (
        "crc_failures_total",
        "Sets discarded for their CRC or checksum.",
        lambda s: sum(s.counts.faults[reason] for reason in _CHECKSUM_REASONS),
    ),
    (
        "frames_lost_total",
        "Frames of which no sound set came.",
        lambda s: s.pipeline.lost_frames.count,
    ),
    ("points_total", "Single-point measurements.", lambda s: s.counts.points),
    ("video_frames_total", "Video frames seen.", lambda s: s.counts.video_frames),
    (
        "last_frame_timestamp_seconds",
        "When the last frame or point came; 0 if none has.",
        lambda s: s.last_frame or 0,
    ),
    ("source_receiving", "1 while datagrams are coming in.", lambda s: state_of(s) == "receiving"),
    ("link_up", "1 while the source's link is open or connected.", lambda s: s.link.down is None),
    ("link_lost_packets_total", "RTP or SRT packets lost on the link.", lambda s: _loss(s).lost),
    (
        "link_repaired_packets_total",
        "Lost packets that FEC rebuilt or SRT fetched again.",
        lambda s: _loss(s).repaired,
    ),
    ("link_unrepaired_packets_total", "Packets lost for good.", lambda s: _loss(s).lost_for_good),
    (
        "link_round_trip_seconds",
        "Of a connected SRT link; otherwise 0.",
        lambda s: s.link.round_trip_s or 0,
    ),
]
_OF_PUBLISHER: list[tuple[str, str, Callable[[Publisher], float]]] = [
    ("broker_connected", "1 while connected to the broker.", lambda p: p.connected),
    ("broker_connections_total", "Connections made to the broker.", lambda p: p.connections),
    ("outbox_bytes", "Bytes that await the broker in memory.", lambda p: p.outbox.bytes),
    ("outbox_limit_bytes", "The bound on the outbox.", lambda p: p.outbox.max_bytes),
    ("outbox_messages", "Messages that await the broker in memory.", lambda p: p.outbox.messages),
    (
        "spool_bytes",
        "Bytes that await the broker on disk.",
        lambda p: p.spooler.spool.bytes if p.spooler else 0,
    ),
    (
        "spool_limit_bytes",
        "The cap on the spool; 0 without one.",
        lambda p: p.spooler.spool.max_bytes if p.spooler else 0,
    ),
    (
        "spool_messages",
        "Messages that await the broker on disk.",
        lambda p: len(p.spooler.spool) if p.spooler else 0,
    ),
    (
        "spool_held_messages",
        "Spooled messages that cannot be read, or that the broker seems not to take.",
        lambda p: p.spooler.spool.held_messages if p.spooler else 0,
    ),
]


def _family(
    name: str, meaning: str, labels: list[str], values: Mapping[tuple[str, ...], float]
) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"rangefeed_{name}", meaning, labels=labels)
    for label_values, value in values.items():
        family.add_metric(label_values, value)
    return family


def _loss(source: SourceRunner) -> PacketLoss:
    return source.reader.loss or PacketLoss()


def _packets_by_set(source: SourceRunner) -> dict[str, int]:
    counts = dict.fromkeys([*klv_sets.NAMES.values(), klv_sets.OTHER], 0)
    for (_, key), count in source.pipeline.packets.items():
        counts[klv_sets.NAMES.get(key, klv_sets.OTHER)] += count
    return counts


class Metrics(Collector):
    def __init__(
        self,
        sources: Collection[SourceRunner],
        publisher: Publisher,
        deliveries: Deliveries,
        recorder: Recorder | None,
        instance_monitor: InstanceMonitor,
        reloader: Reloader | None,
    ) -> None:
        self._sources = sources
        self._publisher = publisher
        self._deliveries = deliveries
        self._recorder = recorder
        self._instance_monitor = instance_monitor
        self._reloader = reloader
        self._version = version("rangefeed")
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = CollectorRegistry()
        self._registry.register(self)
        self._registry.register(deliveries.latency)
        ProcessCollector(namespace="rangefeed", registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        yield _family("build_info", "The version.", ["version"], {(self._version,): 1})
        yield from self._source_families()
        yield from self._delivery_families()
        worked = not (self._reloader and self._reloader.has_failed)
        meaning = "0 while the configuration on disk has been refused."
        yield _family("config_last_reload_successful", meaning, [], {(): worked})
        recorder, names = self._recorder, [source.name for source in self._sources]
        yield _family(
            "recorded_bytes_total",
            "Bytes written by --record.",
            ["source"],
            {(name,): recorder.recorded_bytes[name] if recorder else 0 for name in names},
        )
        yield _family(
            "unrecorded_datagrams_total",
            "Datagrams that --record could not write.",
            ["source"],
            {(name,): recorder.lost_datagrams(name) if recorder else 0 for name in names},
        )

    def _source_families(self) -> Iterator[Metric]:
        sources = self._sources
        for name, meaning, read in _BY_SOURCE:
            yield _family(name, meaning, ["source"], {(s.name,): read(s) for s in sources})
        yield _family(
            "frames_total",
            "Range frames by outcome.",
            ["source", "outcome"],
            {(s.name, o): s.counts.frames[o] for s in sources for o in FRAME_OUTCOMES},
        )
        yield _family(
            "faults_total",
            "Problems in the stream by reason.",
            ["source", "reason"],
            {(s.name, r.value): s.counts.faults[r] for s in sources for r in Reason},
        )
        yield _family(
            "warnings_total",
            "Frames, points and poses whose place or match is in doubt.",
            ["source", "code"],
            {
                (s.name, code.value): s.counts.warnings[code]
                for s in sources
                for code in WarningCode
            },
        )
        yield _family(
            "klv_packets_total",
            "Sound KLV packets by set.",
            ["source", "set"],
            {(s.name, name): n for s in sources for name, n in _packets_by_set(s).items()},
        )

    def _delivery_families(self) -> Iterator[Metric]:
        for name, meaning, read in _OF_PUBLISHER:
            yield _family(name, meaning, [], {(): read(self._publisher)})
        clash = "1 while another daemon on the broker has this one's name."
        yield _family("instance_clash", clash, [], {(): self._instance_monitor.has_name_clash})
        deliveries = self._deliveries
        yield _family(
            "messages_total",
            "MQTT messages by how they ended.",
            ["source", "outcome"],
            {(source, str(outcome)): n for (source, outcome), n in deliveries.outcomes.items()},
        )
        yield _family(
            "published_total",
            "Messages that the broker acknowledged.",
            ["source", "product"],
            {(source, product): n for (source, product), n in deliveries.delivered.items()},
        )
        yield _family(
            "published_bytes_total",
            "Payload bytes that the broker acknowledged.",
            ["source"],
            {(source,): size for source, size in deliveries.delivered_bytes.items()},
        )
