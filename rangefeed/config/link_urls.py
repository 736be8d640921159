"""Parses the URLs of streams, as people paste them from FFmpeg, VLC and srt-live-transmit.

  udp://[sender@]host:port, rtp://…       `UdpUrl`
  tcp://host:port                         `TcpUrl`
  srt://host:port                         `SrtUrl`
  rtsp://[user:password@]host[:port]/…    `RtspUrl`; rtspt and rtspu fix the transport

An option after the `?` is used if we know it, ignored with a warning if it only tunes one of those
programs, and otherwise refused as a likely typing error. RTSP is the exception: its unknown options
are passed on to the server.

A URL may hold secrets. Both `str()` of it and the error messages leave them out.
"""

import difflib
import ipaddress
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar
from urllib.parse import unquote

from rangefeed.codecs import fec
from rangefeed.config.urls import Address, quoted, split, user_info

_ANY_HOST = ("0.0.0.0", "::")
_RTSP_PORT = 554
# The FEC matrix's columns and rows: `10x5`, or FFmpeg's `prompeg=l=10:d=5`.
_MATRIX = re.compile(r"(?:prompeg=l=)?(\d{1,3})(?:x|:d=)(\d{1,3})")
# SRT's own tools give latency in milliseconds, and FFmpeg in microseconds. Values from this one
# up are taken as microseconds: under 20 ms is of no use, and 20 s is more than anyone would mean.
_MICROSECONDS_FROM = 20_000
_LISTENS = {"listener": True, "server": True, "caller": False, "client": False}
# Options of FFmpeg and srt-live-transmit that a stream can do without. The first are common to all
# schemes, and the rest are listed by scheme.
_COMMON_OPTIONS = "timeout rw_timeout listen_timeout pkt_size"
_IGNORED_OPTIONS = {
    "udp": """fifo_size overrun_nonfatal reuse reuse_socket broadcast connect bitrate
        burst_bits localport local_port localaddr block dscp udplite_coverage rtcpport
        localrtpport localrtcpport write_to_source adapter iptos mcloop rcvbuf sndbuf""",
    "tcp": "send_buffer_size recv_buffer_size tcp_nodelay tcp_mss local_addr local_port",
    "srt": """connect_timeout conntimeo peerlatency payload_size payloadsize transtype
        maxbw inputbw mininputbw oheadbw mss ffs fc ipttl iptos tlpktdrop nakreport lossmaxttl
        rcvbuf sndbuf recv_buffer_size send_buffer_size enforced_encryption enforcedencryption
        kmrefreshrate kmpreannounce snddropdelay minversion smoother congestion messageapi linger
        tsbpd tsbpdmode drifttracer retransmitalgo packetfilter ipv6only blocking adapter port""",
}
_SECRETS = {"passphrase", "streamid", "srt_streamid"}


@dataclass(frozen=True, slots=True)
class LinkUrl:
    """What every stream URL has: an address, and whether we listen on it or connect to it."""

    kind: ClassVar[str]
    address: Address
    listens: bool = field(default=False, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True, compare=False)  # warnings to show

    def __str__(self) -> str:
        return f"{self.kind}://{self.address}"

    @property
    def default_name(self) -> str:
        """The name of a source that was given none, such as `udp-5000` or `tcp-camera-9000`."""
        is_local = self.listens and not self.address.is_multicast
        host = "" if is_local else f"-{self.address.host}".replace(":", ".")
        return f"{self.kind}{host}-{self.address.port}"

    @property
    def ports(self) -> set[int]:
        """The local ports that a source with this URL binds."""
        return {self.address.port} if self.listens else set()


@dataclass(frozen=True, slots=True)
class UdpUrl(LinkUrl):
    """A unicast or multicast UDP stream, with or without RTP and SMPTE ST 2022-1 FEC."""

    kind = "udp"
    interface: str | None = None  # for multicast
    sources: tuple[str, ...] = ()  # the senders of source-specific multicast
    fec: tuple[int, int] | None = None  # columns and rows to send; a receiver accepts any matrix
    sends_rtp: bool = False  # a receiver detects RTP by itself
    hops: int = 16  # IPv4's time to live, or IPv6's hop limit
    buffer_bytes: int = 0  # raises the socket's receive buffer above `receive_buffer`
    listens: bool = field(default=True, kw_only=True)

    @property
    def ports(self) -> set[int]:
        offsets = (0, fec.COLUMN_PORT, fec.ROW_PORT) if self.fec else (0,)
        return {self.address.port + offset for offset in offsets}


@dataclass(frozen=True, slots=True)
class TcpUrl(LinkUrl):
    """A byte stream over one TCP connection, which either end may open."""

    kind = "tcp"


@dataclass(frozen=True, slots=True)
class SrtUrl(LinkUrl):
    """A Secure Reliable Transport (SRT) stream, as caller or as listener."""

    kind = "srt"
    latency_ms: int = 120
    passphrase: str = field(default="", repr=False)
    key_bytes: int = 0  # of the AES key; 0 leaves the choice to libsrt
    stream_id: str = field(default="", repr=False)  # some servers expect a password in it
    idle_ms: int = 3000  # peer idle timeout; a live peer sends a keep-alive every second


@dataclass(frozen=True, slots=True)
class RtspUrl(LinkUrl):
    """A stream that an RTSP server describes and then sends as RTP."""

    kind = "rtsp"
    path: str = field(default="", repr=False)  # with its query
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    transports: tuple[str, ...] = ("tcp", "udp")  # to try, in this order

    def __str__(self) -> str:
        """Cuts the path at its first ? or =, since some cameras take `/user=a&password=b`."""
        return f"rtsp://{self.address}{re.split('[?=]', self.path)[0]}"


class UrlOptions:
    """The options in a URL's query, and a record of which ones the parser has asked for.

    Each getter takes all the names of one option. `finish` then judges those that nobody asked for.
    """

    def __init__(self, kind: str, query: str) -> None:
        self.notes: list[str] = []
        self._ignored = f"{_COMMON_OPTIONS} {_IGNORED_OPTIONS[kind]}".split()
        self._known: list[str] = []
        pairs = (option.partition("=") for option in query.split("&") if option)
        # Not `parse_qsl`, which would turn a + in a passphrase into a space.
        self._pairs = [(key, unquote(value)) for key, _, value in pairs]

    def every(self, *names: str) -> list[str]:
        """Returns all the values of an option that may be repeated."""
        self._known += names
        return [value for key, value in self._pairs if key in names]

    def text(self, *names: str) -> str | None:
        """Returns an option's last value, or None if it is absent."""
        return values[-1] if (values := self.every(*names)) else None

    def number(self, *names: str, default: int, least: int = 0, most: int) -> int:
        if (text := self.text(*names)) is None:
            return default
        if not (text.isdecimal() and len(text) < 12 and least <= int(text) <= most):
            raise ValueError(f"{names[0]} is a whole number from {least} to {most}")
        return int(text)

    def finish(self) -> tuple[str, ...]:
        """Refuses unknown options, and returns the warnings to show. Call it after every getter."""
        ignored, follows_secret = [], False
        for key, _ in self._pairs:
            if key not in self._known and key not in self._ignored:
                raise ValueError(self._unknown_option_message(key, follows_secret))
            ignored += [key] * (key not in self._known)
            follows_secret |= key in _SECRETS
        if ignored:
            self.notes.append(f"these URL options are ignored: {', '.join(ignored)}")
        return tuple(self.notes)

    def _unknown_option_message(self, key: str, follows_secret: bool) -> str:
        near = difflib.get_close_matches(key, self._known + self._ignored, n=1)
        hint = f"did you mean {near[0]}?" if near else f"there are {', '.join(self._known)}"
        if follows_secret:  # the key may be the tail of a secret with an & in it, so do not show it
            return f"unknown URL option; write an & in a value as %26, or else {hint}"
        return f"unknown URL option {re.split(r'[^a-zA-Z_-]', key)[0][:40]!r}; {hint}"


def parse(text: str) -> LinkUrl:
    """Parses a stream's URL by its scheme. Raises a `ValueError` that holds no secret."""
    text = text.strip()
    scheme = text.partition("://")[0].lower()
    if scheme not in _PARSERS:
        forms = "udp://host:port, or rtp://, srt://, tcp:// or rtsp://"
        raise ValueError(f"{quoted(text)} is not a URL of the form {forms}")
    return _PARSERS[scheme](text)


def _parts(text: str, kind: str) -> tuple[Address, str | None, UrlOptions]:
    """Splits a UDP, TCP or SRT URL into its address, what precedes an @, and its options.

    A # in the query starts no fragment, since SRT's stream ids begin with one.
    """
    start, _, query = text.strip().partition("?")
    parts, port = split(start, f"{kind}://host:port, not {quoted(text)}")
    has_extra_parts = parts.path.strip("/") or parts.fragment or parts.password
    if port is None or has_extra_parts or (parts.username and kind != "udp"):
        raise ValueError(f"{quoted(text)} is not a URL of the form {kind}://host:port")
    return Address(parts.hostname or "0.0.0.0", port), parts.username, UrlOptions(kind, query)


def _parse_udp(text: str) -> UdpUrl:
    address, source, options = _parts(text, "udp")
    interface = options.text("interface", *["localaddr"] * address.is_multicast) or None
    if interface and not address.is_multicast:
        raise ValueError("interface is for multicast; for unicast, give its address as the host")
    sources = [source] if source else []
    sources += [host for value in options.every("source", "sources") for host in value.split(",")]
    matrix = _fec_matrix(options.text("fec"))
    if matrix and address.port > 65535 - fec.ROW_PORT:
        raise ValueError(f"FEC needs the port + {fec.ROW_PORT} too; choose a lower port")
    return UdpUrl(
        address,
        interface,
        tuple(str(ipaddress.ip_address(host)) for host in sources),
        matrix,
        sends_rtp=text.lower().startswith("rtp") or matrix is not None,
        hops=options.number("ttl", default=16, most=255),
        buffer_bytes=options.number("buffer_size", default=0, most=2**30 - 1),
        notes=options.finish(),
    )


def _fec_matrix(text: str | None) -> tuple[int, int] | None:
    """Returns the columns and rows that the `fec` option asks for, or None for no FEC."""
    if text is None or text.lower() in ("off", "0", "false", "no"):
        return None
    if text.lower() in ("on", "1", "true", "yes", "prompeg"):
        return 10, 10
    if not (match := _MATRIX.fullmatch(text)):
        raise ValueError("fec is on, off, or columns and rows such as 10x10")
    fec.check_matrix(int(match[1]), int(match[2]))
    return int(match[1]), int(match[2])


def _listens(address: Address, options: UrlOptions) -> bool:
    """Whether a TCP or SRT URL listens rather than calls.

    `mode` decides if it is given. Otherwise FFmpeg's `listen` option makes a listener, and so does
    a URL whose host is missing or a wildcard, as in srt-live-transmit.
    """
    mode, listen_flag = options.text("mode"), options.text("listen")
    if mode is not None and mode not in _LISTENS:
        raise ValueError("mode is caller or listener")
    is_wildcard = address.host in _ANY_HOST
    listens = _LISTENS[mode] if mode else is_wildcard or listen_flag not in (None, "0")
    if not listens and (is_wildcard or not address.port):
        raise ValueError("a caller needs the host and port to call")
    return listens


def _parse_tcp(text: str) -> TcpUrl:
    address, _, options = _parts(text, "tcp")
    return TcpUrl(address, listens=_listens(address, options), notes=options.finish())


def _parse_srt(text: str) -> SrtUrl:
    address, _, options = _parts(text, "srt")
    latency = options.number("latency", "rcvlatency", "tsbpddelay", default=120, most=20_000_000)
    if latency >= _MICROSECONDS_FROM:
        latency //= 1000
        options.notes.append(f"latency seems to be in FFmpeg's microseconds; it is {latency} ms")
    url = SrtUrl(
        address,
        latency,
        options.text("passphrase") or "",
        options.number("pbkeylen", default=0, most=32),
        options.text("streamid", "srt_streamid") or "",
        options.number("peeridletimeo", default=3000, least=1500, most=600_000),
        listens=_listens(address, options),
    )
    if url.passphrase and not 10 <= len(url.passphrase.encode()) <= 79:
        raise ValueError("an SRT passphrase has 10 to 79 characters")
    if url.key_bytes not in (0, 16, 24, 32):
        raise ValueError("pbkeylen is 16, 24 or 32")
    if len(url.stream_id.encode()) > 512:
        raise ValueError("a streamid has at most 512 characters")
    return replace(url, notes=options.finish())


def _parse_rtsp(text: str) -> RtspUrl:
    """Parses an RTSP URL. Every option but the transport stays in the path, for the server."""
    form = "rtsp://[user:password@]host[:port]/path, with @ / ? # in a password as %40 %2F %3F %23"
    parts, port = split(text, form)
    has_extra_parts = "@" in parts.path + parts.query or parts.fragment
    if not parts.hostname or has_extra_parts or re.search(r"[\0- ]", parts.path + parts.query):
        raise ValueError(f"expected a URL of the form {form}")
    server_options, transport = [], {"rtspt": "tcp", "rtspu": "udp"}.get(parts.scheme)
    for option in filter(None, parts.query.split("&")):
        key, _, value = option.partition("=")
        if key == "rtsp_transport" or option in ("transport=tcp", "transport=udp"):
            transport = value
        else:
            server_options.append(option)
    if transport not in (None, "tcp", "udp"):
        raise ValueError("rtsp_transport is tcp or udp")
    path = parts.path + ("?" if server_options else "") + "&".join(server_options)
    url = RtspUrl(Address(parts.hostname, port or _RTSP_PORT), path, *user_info(parts))
    return replace(url, transports=(transport,)) if transport else url


_PARSERS: dict[str, Callable[[str], LinkUrl]] = {
    **dict.fromkeys(("udp", "rtp"), _parse_udp),
    "tcp": _parse_tcp,
    "srt": _parse_srt,
    **dict.fromkeys(("rtsp", "rtspt", "rtspu"), _parse_rtsp),
}
