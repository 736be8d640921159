"""Tells from the bytes alone whether a sender's KLV is bare or inside a transport stream.

A KLV key shows in both, so a key alone settles nothing unless it opens the data. The test is
whether TS packets stand around it. `depacketizer.py` has taken off any RTP before that. The last
two functions are for captures, whose datagrams are seen before any stream is set up.
"""

import re
from collections.abc import Iterable
from enum import StrEnum

from rangefeed.codecs import fec, rtp
from rangefeed.codecs.klv import KEY_PREFIX, Buffer
from rangefeed.codecs.mpegts import framing
from rangefeed.pipeline.ingest.depacketizer import MEDIA_STARTS, carries_media

# A key counts as bare KLV once this many bytes have followed it with no TS packets among them.
PROBE_BYTES = framing.LOOKAHEAD + framing.PACKET_BYTES
# The sync byte, which is "G", four times at a stride of 188, 192 or 204 bytes.
_FOUR_SYNCS = re.compile(rb"G(?:(?:.{187}G){3}|(?:.{191}G){3}|(?:.{203}G){3})", re.S)


class Encapsulation(StrEnum):
    """How a source carries its KLV, once any RTP is taken off."""

    TS = "MPEG-TS"
    KLV = "bare KLV"


def sniff(data: bytes, keys: Iterable[bytes], final: bool) -> Encapsulation | None:
    """Returns the encapsulation of some bytes, or None while it cannot be told.

    `keys` are the byte strings that show KLV. With `final`, no more bytes will come.
    """
    found = [0] if data.startswith(KEY_PREFIX) else [data.find(key) for key in keys]
    key_at = min((at for at in found if at >= 0), default=None)
    window = data if key_at is None else data[: key_at + PROBE_BYTES]
    at = 0
    while isinstance(lock := framing.find_lock(window, at, final), framing.SyncLock):
        if lock.evidence:
            return Encapsulation.TS
        at = lock.at + framing.LOOKAHEAD
    if key_at is not None and (key_at == 0 or final or len(data) - key_at >= PROBE_BYTES):
        return Encapsulation.KLV
    return None


def starts_transport(data: Buffer) -> bool | None:
    """Whether TS packets begin near the start of `data`; None if it looks so, but is too short."""
    head = bytes(data[: 2 * PROBE_BYTES])
    if _FOUR_SYNCS.search(head, 0, PROBE_BYTES) and sniff(head, (), False) is Encapsulation.TS:
        return True
    syncs = set(head.lstrip(b"\x00\xff")[:: framing.PACKET_BYTES])
    return None if len(head) < 2 * PROBE_BYTES and syncs == {framing.SYNC} else False


def without_cut_packet(datagram: bytes) -> bytes:
    """Returns a truncated datagram without its last, partial TS packet, if it has one.

    Left in, that part would be completed with bytes of the next datagram.
    """
    payload = packet.payload if (packet := rtp.parse(datagram)) else datagram
    if not payload.startswith(bytes([framing.SYNC])):
        return datagram
    return datagram[: len(datagram) - len(payload) % framing.PACKET_BYTES]


def could_be_media(datagram: bytes) -> bool:
    """Whether a captured datagram may hold TS or KLV, so that its flow is worth decoding."""
    if rtp.is_rtcp(datagram) or fec.parse(datagram):
        return False
    if datagram.startswith(MEDIA_STARTS) or KEY_PREFIX in datagram or sniff(datagram, (), True):
        return True
    return (packet := rtp.parse(datagram)) is not None and carries_media(packet)
