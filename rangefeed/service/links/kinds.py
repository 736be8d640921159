"""Picks the kind of link that a URL calls for."""

from typing import Any

from rangefeed.config.link_urls import LinkUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.service.links.link import Link
from rangefeed.service.links.rtsp.link import RtspLink
from rangefeed.service.links.srt.link import SrtLink
from rangefeed.service.links.tcp import TcpLink
from rangefeed.service.links.udp.link import UdpLink

_LINKS: dict[str, type[Link[Any]]] = {
    "udp": UdpLink,
    "srt": SrtLink,
    "tcp": TcpLink,
    "rtsp": RtspLink,
}


def link_for(url: LinkUrl, options: SourceOptions) -> Link[LinkUrl]:
    """Returns the link for a URL, not yet bound or connected."""
    return _LINKS[url.kind](url, options)
