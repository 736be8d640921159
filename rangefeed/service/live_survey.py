"""Listens to a source for a while, for `rangefeed inspect`."""

import contextlib
import select
import time

from rangefeed.codecs.limits import Limits
from rangefeed.config.settings import SourceOptions
from rangefeed.config.urls import UdpUrl
from rangefeed.files.survey import Findings, Survey
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.links.udp.receiver import Receiver

_POLL_S = 0.02


def of_url(url: UdpUrl, seconds: float, options: SourceOptions, limits: Limits) -> Findings:
    pipeline, survey = Pipeline(str(url), options, limits), Survey(is_live=True)
    started = time.monotonic()
    with contextlib.closing(Receiver(url, options.receive_buffer, options.allow_senders)) as udp:
        with contextlib.suppress(KeyboardInterrupt):
            while time.monotonic() - started < seconds:
                select.select([udp.socket], [], [], _POLL_S)
                datagrams, now, _ = udp.read()
                for event in pipeline.feed_datagrams(datagrams, now) if datagrams else ():
                    survey.add(event)
                for event in pipeline.tick(now):
                    survey.add(event)
        # The stream goes on, so what is unfinished now is no fault.
        for event in pipeline.finish(time.monotonic()):
            if isinstance(event, Frame) and not event.image.missing_sections:
                survey.add(event)
    found = survey.findings(pipeline, udp.bytes, time.monotonic() - started)
    if not udp.datagrams:
        found["notes"] = [
            "Nothing arrived. Check the address, the firewall and, for multicast, ?interface=NAME."
        ]
    if udp.refused:
        found["notes"].append(f"{udp.refused} datagrams came from senders that are not allowed.")
    if udp.kernel_drops:
        found["notes"].append(
            f"The kernel dropped {udp.kernel_drops} datagrams. Raise net.core.rmem_max."
        )
    return found
