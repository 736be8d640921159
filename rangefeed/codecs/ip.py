"""Takes UDP datagrams out of captured link-layer frames, and reassembles IP fragments.

The fields that are read, by byte:

    Ethernet  12-13 EtherType, which each VLAN tag moves on by 4
    IPv4      0 version and header length in words, 2-3 total length, 4-5 identification,
              6-7 flags and fragment offset, 9 protocol, 12-15 source, 16-19 destination
    IPv6      0 version, 4-5 payload length, 6 next header, 8-23 source, 24-39 destination
    its fragment header
              0 next header, 2-3 fragment offset and flag, 4-7 identification
    UDP       2-3 destination port, 4-5 length; the payload starts at 8

No checksum is verified. The fragments of a datagram may come in any order, and are held until
none is missing. If more than 64 datagrams are unfinished, the one that has been idle longest is
dropped. So is one that is still unfinished after 256 fragments.
"""

import struct
from functools import lru_cache
from typing import NamedTuple

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.faults import DecodeError, Reason

_ETHERNET, RAW_IP = 1, 101
# The bytes before the IP header, by link type: 4 for BSD loopback, none for raw IP, and 16 or 20
# for the two versions of Linux "cooked" capture.
_LINK_HEADERS = {0: 4, 108: 4, 12: 0, RAW_IP: 0, 228: 0, 229: 0, 113: 16, 276: 20}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")  # the EtherTypes of IPv4 and IPv6
_UDP, _IPV6_FRAGMENT, _IPV6_OPTIONS = 17, 44, (0, 43, 60)  # values of protocol or next header
# The offset counts units of 8 bytes. IPv6 puts it 3 bits up, so that masking it gives bytes.
_IPV4_MORE_FRAGMENTS, _IPV4_OFFSET, _IPV6_MORE_FRAGMENTS, _IPV6_OFFSET = 0x2000, 0x1FFF, 1, 0xFFF8
_MAX_UNFINISHED, _MAX_FRAGMENTS = 64, 256


class Datagram(NamedTuple):
    """A UDP datagram from a capture, with the address that it was sent to."""

    destination: tuple[bytes, int]  # packed address, port
    payload: bytes
    is_cut: bool = False  # the capture kept only its start


class _Fragment(NamedTuple):
    """The payload of an IP packet: a whole UDP datagram, or a fragment of one."""

    addresses: bytes  # source, then destination
    identification: bytes
    offset: int
    is_last: bool
    data: bytes
    is_cut: bool


def _ip_packet(link_type: int, frame: bytes) -> bytes:
    """Returns the IP packet in a link-layer frame, or no bytes if Ethernet carries another type."""
    if link_type == _ETHERNET:
        at = 12
        while frame[at : at + 2] in _VLAN_TAGS:
            at += 4
        return frame[at + 2 :] if frame[at : at + 2] in _IP_TYPES else b""
    if link_type not in _LINK_HEADERS:
        raise DecodeError(f"capture link type {link_type} is not supported", Reason.BAD_CAPTURE)
    return frame[_LINK_HEADERS[link_type] :]


def _ipv4(packet: bytes) -> _Fragment | None:
    if packet[9] != _UDP:
        return None
    fragment = int.from_bytes(packet[6:8])
    size = int.from_bytes(packet[2:4])
    data = packet[4 * (packet[0] & 0x0F) : size or None]
    offset, is_last = 8 * (fragment & _IPV4_OFFSET), not fragment & _IPV4_MORE_FRAGMENTS
    return _Fragment(packet[12:20], packet[4:6], offset, is_last, data, len(packet) < size)


def _ipv6(packet: bytes) -> _Fragment | None:
    size = 40 + int.from_bytes(packet[4:6])
    packet, is_cut = packet[:size], len(packet) < size
    protocol, at, identification, fragment = packet[6], 40, b"", 0
    while protocol in _IPV6_OPTIONS and at + 8 <= len(packet):
        protocol, at = packet[at], at + 8 + 8 * packet[at + 1]
    if protocol == _IPV6_FRAGMENT and at + 8 <= len(packet):
        fragment, identification = int.from_bytes(packet[at + 2 : at + 4]), packet[at + 4 : at + 8]
        protocol, at = packet[at], at + 8
    if protocol != _UDP:
        return None
    offset, is_last = fragment & _IPV6_OFFSET, not fragment & _IPV6_MORE_FRAGMENTS
    return _Fragment(packet[8:40], identification, offset, is_last, packet[at:], is_cut)


class UdpReader:
    """Turns captured frames into UDP datagrams, and holds IP fragments until they are complete."""

    def __init__(self) -> None:
        self._unfinished = BoundedDict[bytes, dict[int, _Fragment]](_MAX_UNFINISHED)

    def feed(self, link_type: int, frame: bytes) -> Datagram | None:
        """Returns the datagram that a frame holds or completes, or else None."""
        packet = _ip_packet(link_type, frame)
        version = packet[0] >> 4 if len(packet) > 20 else 0
        piece = _ipv4(packet) if version == 4 else _ipv6(packet) if version == 6 else None
        if piece is None:
            return None
        is_all_there_is = not piece.offset and (piece.is_last or piece.is_cut)
        udp = piece.data if is_all_there_is else self._reassemble(piece)
        if len(udp) < 8:
            return None
        address = piece.addresses[len(piece.addresses) // 2 :]
        payload = udp[8 : int.from_bytes(udp[4:6]) or None]
        return Datagram((address, int.from_bytes(udp[2:4])), payload, piece.is_cut)

    def _reassemble(self, piece: _Fragment) -> bytes:
        """Stores a fragment, and returns its whole datagram, or no bytes while any is missing."""
        if piece.is_cut:
            return b""
        key = piece.addresses + piece.identification
        pieces = self._unfinished.pop(key, {})
        pieces[piece.offset] = piece
        ordered, size = [], 0
        while (following := pieces.get(size)) and following.data:
            ordered.append(following.data)
            size += len(following.data)
            if following.is_last:
                return b"".join(ordered)
        if len(pieces) < _MAX_FRAGMENTS:
            self._unfinished[key] = pieces
        return b""


@lru_cache(maxsize=1024)
def _udp_headers(destination: tuple[bytes, int], payload_bytes: int) -> bytes:
    """Returns an IPv4 header and a UDP header, whose source port is the destination port."""
    address, port = destination
    # A datagram that came by IPv6 can overflow the total length. Readers take 0 as "the rest".
    total = 28 + payload_bytes if payload_bytes <= 0xFFFF - 28 else 0
    # 0x45 is version 4 with a header of 5 words, and 64 is the time to live.
    header = struct.pack(">BxH4xBB6x", 0x45, total, 64, _UDP) + address
    checksum: int = -sum(struct.unpack(">10H", header)) % 0xFFFF
    udp = struct.pack(">HHH2x", port, port, 8 + payload_bytes)
    return header[:10] + checksum.to_bytes(2) + header[12:] + udp


def encode_udp(destination: tuple[bytes, int], payload: bytes) -> bytes:
    """Returns a datagram as an IPv4 packet from address 0.0.0.0, to be written to a capture."""
    return _udp_headers(destination, len(payload)) + payload
