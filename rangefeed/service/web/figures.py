"""The page's figures. Counts go as they are, and the browser makes rates of them."""

import time

from rangefeed.codecs.faults import Reason
from rangefeed.pipeline.ingest.ingested import StreamId
from rangefeed.products import geo_fields
from rangefeed.service.deliveries import Deliveries
from rangefeed.service.mqtt.publisher import Publisher
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.status import STALE_AFTER_S, harmful_faults, state_of
from rangefeed.service.web.history import SourceHistory
from rangefeed.service.web.wire import Fields

_WARNING_SHOWN_S = 10.0
_LOSSES = (Reason.RTP_LOSS, Reason.CONTINUITY, Reason.TRUNCATED, Reason.CRC, Reason.INCOMPLETE)


def _broker_status(publisher: Publisher) -> Fields:
    url = str(publisher.login.url)
    return {"url": url, "connected": publisher.connected, "problem": publisher.problem}


def _source_overview(source: SourceRunner, deliveries: Deliveries) -> Fields:
    heard, state = source.reader.last_datagram, state_of(source)
    silent_s = None if heard is None else time.monotonic() - heard
    is_behind = state == "receiving" and (silent_s or 0) >= STALE_AFTER_S
    return {
        "name": source.name,
        "address": str(source.link.url),
        "link": source.reader.status(),
        "kernel_drops": source.link.traffic.kernel_drops,
        "state": "behind" if is_behind else state,
        "silent_s": silent_s,
        "frame_age_s": None if source.last_frame is None else time.time() - source.last_frame,
        "marking": source.pipeline.sensors.marking(),
        "frames": source.counts.frames_out,
        "bytes": source.link.traffic.bytes,
        "losses": sum(source.counts.faults[reason] for reason in _LOSSES),
        "faults": harmful_faults(source),
        "latency_s": deliveries.latest_latency_s.get(source.name),
    }


def stream_name(stream: StreamId) -> str:
    carrier = "bare KLV" if stream.pid is None else f"PID {stream.pid}"
    parts = (carrier, f"service {stream.service}" if stream.service else "", stream.substream)
    return ", ".join(filter(None, parts))


def _tracks(history: SourceHistory, shown: StreamId | None) -> list[Fields]:
    """One for each sensor. That of the range stream on show comes first."""
    own = shown and shown._replace(substream="")
    tracks = sorted(
        history.tracks.values(),
        key=lambda track: (track.platform.position is None, track.platform.stream != own),
    )
    return [
        {
            "name": stream_name(track.platform.stream),
            "platform": geo_fields.platform_fields(track.platform),
            "points": list(track.points),
        }
        for track in tracks
    ]


def _source_detail(history: SourceHistory, shown: StreamId | None) -> Fields:
    now, source, point = time.monotonic(), history.source, history.point
    return {
        "streams": list(map(stream_name, history.streams)),
        "stream": shown and stream_name(shown),
        "tracks": _tracks(history, shown),
        "point_range": point and point.measurement.range,
        "warnings": [
            {"code": code.value, "advice": code.advice, "detail": warning.detail}
            for code, warning in history.warnings.items()
            if now - warning.at < _WARNING_SHOWN_S
        ],
        "faults": [
            {
                "reason": reason.value,
                "advice": reason.advice,
                "detail": fault.detail,
                "count": source.counts.faults[reason],
                "age_s": now - fault.at,
            }
            for reason, fault in history.faults.items()
        ],
    }
