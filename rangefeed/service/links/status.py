"""How a link is doing, alike for every kind."""

from dataclasses import dataclass

from rangefeed.config.link_urls import LinkUrl
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.links.link import Link, Losses


def rtp_losses(pipeline: Pipeline) -> Losses | None:
    """Since the pipeline was last reset. None for a stream that has not numbered its datagrams."""
    counts = pipeline.reader.link
    if pipeline.reader.rtp.active or counts.lost:
        return Losses(counts.lost, counts.repaired, counts.lost_for_good)
    return None


@dataclass(frozen=True, slots=True)
class LinkStatus:
    """The counts are of packets. A figure is None where the link cannot know it."""

    kind: str  # udp, srt, tcp or rtsp
    url: str  # without secrets
    down: str | None  # why, while it is
    lost: int | None
    repaired: int | None
    lost_for_good: int | None
    round_trip_s: float | None

    @classmethod
    def of(
        cls, link: Link[LinkUrl], pipeline: Pipeline, before_reset: Losses | None = None
    ) -> "LinkStatus":
        losses = link.losses or rtp_losses(pipeline)
        if before_reset and not link.losses:
            losses = before_reset.plus(losses or Losses())
        lost, repaired, for_good = losses or (None, None, None)
        url = link.url
        return cls(url.kind, str(url), link.down, lost, repaired, for_good, link.round_trip_s)
