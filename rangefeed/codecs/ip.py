"""UDP datagrams out of captured link-layer frames, with IP fragments rejoined."""

import struct
from functools import lru_cache
from typing import NamedTuple

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.faults import DecodeError, Reason

_ETHERNET, RAW_IP = 1, 101
# Link type: bytes before the IP header. BSD loopback, raw IP and Linux "cooked" captures.
_LINK_HEADERS = {0: 4, 108: 4, 12: 0, RAW_IP: 0, 228: 0, 229: 0, 113: 16, 276: 20}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_UDP, _IPV6_FRAGMENT, _IPV6_OPTIONS = 17, 44, (0, 43, 60)
_MAX_UNFINISHED, _MAX_FRAGMENTS = 64, 256


class Datagram(NamedTuple):
    destination: tuple[bytes, int]  # packed address, port
    payload: bytes
    is_cut: bool = False  # the capture kept only its start


class _Fragment(NamedTuple):
    addresses: bytes  # source, then destination
    identification: bytes
    offset: int
    is_last: bool
    data: bytes
    is_cut: bool


def _ip_packet(link_type: int, frame: bytes) -> bytes:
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
    offset, is_last = 8 * (fragment & 0x1FFF), not fragment & 0x2000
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
    return _Fragment(
        packet[8:40], identification, fragment & ~7, not fragment & 1, packet[at:], is_cut
    )


class UdpReader:
    def __init__(self) -> None:
        self._unfinished = BoundedDict[bytes, dict[int, _Fragment]](_MAX_UNFINISHED)

    def feed(self, link_type: int, frame: bytes) -> Datagram | None:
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
    address, port = destination
    # What came by IPv6 can be too long for the field; readers take zero as "the rest".
    total = 28 + payload_bytes if payload_bytes <= 0xFFFF - 28 else 0
    header = struct.pack(">BxH4xBB6x", 0x45, total, 64, _UDP) + address
    checksum: int = -sum(struct.unpack(">10H", header)) % 0xFFFF
    udp = struct.pack(">HHH2x", port, port, 8 + payload_bytes)
    return header[:10] + checksum.to_bytes(2) + header[12:] + udp


def encode_udp(destination: tuple[bytes, int], payload: bytes) -> bytes:
    """An IPv4 packet from address 0.0.0.0."""
    return _udp_headers(destination, len(payload)) + payload
