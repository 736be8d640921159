"""Listens to a source for a while, for `rangefeed inspect`."""

import time
from collections.abc import Iterator

from rangefeed.codecs.limits import Limits
from rangefeed.config.link_urls import LinkUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.files.survey import Findings, Survey
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.link_reader import LinkReader
from rangefeed.service.links.kinds import link_for
from rangefeed.service.links.link import Link
from rangefeed.service.live_input import LiveInput


def of_url(url: LinkUrl, seconds: float, options: SourceOptions, limits: Limits) -> Findings:
    pipeline, survey = Pipeline(str(url), options, limits), Survey(is_live=True)
    link = link_for(url, options)
    reader, started = LinkReader(link, pipeline), time.monotonic()
    for _, event in LiveInput(reader, seconds):
        survey.add(event)
    found = survey.findings(pipeline, link.traffic.bytes, time.monotonic() - started)
    found["link"] = found["link"] | reader.status()
    found["notes"] = [*(found["notes"] if link.traffic.datagrams else ()), *_notes(link)]
    return found


def _notes(link: Link[LinkUrl]) -> Iterator[str]:
    traffic = link.traffic
    if link.down:
        yield f"{'The link is down' if traffic.datagrams else 'Nothing arrived'}: {link.down}."
    elif not traffic.datagrams and link.url.kind == "udp":
        yield "Nothing arrived. Check the address, the firewall and a multicast ?interface=NAME."
    elif not traffic.datagrams:
        yield "Nothing arrived, though the peer is connected."
    if traffic.refused:
        yield f"{traffic.refused} datagrams or calls came from senders that are not allowed."
    if traffic.kernel_drops:
        yield f"The kernel dropped {traffic.kernel_drops} datagrams. Raise net.core.rmem_max."
