"""Makes the requests of an RTSP 1.0 session. aiortsp frames them and does the authentication.

    OPTIONS    which methods does the server have?
    DESCRIBE   returns an SDP description, in which we find the MPEG-TS track
    SETUP      agrees on that track's transport; returns the session identifier and its timeout
    PLAY       starts the RTP
    GET_PARAMETER, or else OPTIONS, as a keep-alive
    TEARDOWN   ends the session

Interleaved packets come between the responses on the same connection, each framed as:

    "$" (1), channel (1), length (2, big-endian), the RTP or RTCP packet
"""

import asyncio
import contextlib
import logging
import re
import socket
from collections.abc import Callable
from typing import Any, NamedTuple

from aiortsp.rtsp.connection import RTSPConnection
from aiortsp.rtsp.errors import RTSPError, RTSPResponseError

from rangefeed.config.link_urls import RtspUrl

_RESPONSE_TIMEOUT_S, _TEARDOWN_TIMEOUT_S = 10.0, 0.3
_DEFAULT_TIMEOUT_S = 60  # of a session whose server states none
_SESSION_NOT_FOUND = 454
_PIECE_BYTES = 2**13  # small, since the parser copies the rest of its input after each packet
_MAX_MESSAGE_BYTES = 2**18
# An SDP media section with RTP's static payload type 33, or with a dynamic type mapped to MP2T.
_MPEG_TS_MEDIA = re.compile(r"\A\S+ \S+ RTP/AVPF?\b.* 33\b|^a=rtpmap:\d+ MP2T/", re.M | re.I)
_ADVICE = {401: "; check the user and password", 404: "; check the path"}
_SILENT = logging.Logger("aiortsp", logging.CRITICAL + 1)  # aiortsp would log passwords


class RtspStatusError(OSError):
    """The server responded to a request with a status other than success."""

    def __init__(self, method: str, status: int, phrase: str) -> None:
        advice = _ADVICE.get(status, "")
        super().__init__(f"the server answers {method} with {status} {phrase[:40]}{advice}")
        self.status = status


class _RtspProtocol(RTSPConnection):  # type: ignore[misc]
    """aiortsp's connection, hardened against a bad server, and passing interleaved packets on."""

    def __init__(self, url: RtspUrl, on_packet: Callable[[int, bytes], None]) -> None:
        login = url.address.host, url.address.port, url.username, url.password
        super().__init__(*login, logger=_SILENT, timeout=_RESPONSE_TIMEOUT_S)
        self.close_reason = "the server has hung up"
        self._on_packet = on_packet
        self._unfinished_bytes = 0

    def data_received(self, data: bytes) -> None:
        """Parses what arrives, and closes the connection if it is not RTSP.

        aiortsp's own method would print a traceback for that, and puts no bound on a header.
        """
        try:
            for at in range(0, len(data), _PIECE_BYTES):
                piece = data[at : at + _PIECE_BYTES]
                self._unfinished_bytes += len(piece)
                for message in self.parser.parse(piece):
                    self._unfinished_bytes = 0
                    self._dispatch(message)
                if self._unfinished_bytes > _MAX_MESSAGE_BYTES:
                    raise ValueError
        except Exception:  # the parser raises whatever it meets
            self.close_reason = "what the server sends is not RTSP"
            self.close()

    def _dispatch(self, message: Any) -> None:
        if message.type == "binary":
            self._on_packet(message.id, message.data)
        elif message.type == "request":
            self.on_request(message)
        elif (waiting := self.active_requests.get(message.cseq)) and not waiting.done():
            waiting.set_result(message)

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(None)  # given an error, it sets it on a future nobody awaits

    def handle_401(self, response: Any) -> bool:
        """Insists on Digest if it is offered. aiortsp would prefer Basic, in the clear."""
        if "Digest " in str(response.headers.get("www-authenticate")):
            self.accept_auth = ["digest"]
        return bool(super().handle_401(response))


class MediaTrack(NamedTuple):
    """The control URLs of one track of an SDP description."""

    url: str  # for SETUP
    presentation: str  # the URL of the whole session, for PLAY and the requests after it


def find_track(description: str, base: str) -> MediaTrack:
    """Returns the first MPEG-TS track of an SDP description, or raises `OSError`.

    Relative control URLs are resolved against `base`.
    """

    def control(section: str) -> str:
        found = re.search(r"^a=control:\s*(\S+)", section, re.M)
        if not found or found[1] == "*":
            return base
        return found[1] if "://" in found[1] else f"{base.removesuffix('/')}/{found[1]}"

    session, *media = re.split(r"(?m)^m=", description)
    for section in media:
        if _MPEG_TS_MEDIA.search(section):
            return MediaTrack(control(section), control(session))
    offered = ", ".join(re.findall(r"(?m)^a=rtpmap:\d+ ([\w.-]+)", description)) or "other media"
    raise OSError(f"the server offers no MPEG-TS at this path, only {offered}")


class RtspSession:
    """Is in charge of one session's requests, from DESCRIBE to TEARDOWN.

    Every failure is an `OSError` whose text holds no secret.
    """

    transport: asyncio.Transport

    def __init__(self, url: RtspUrl, on_packet: Callable[[int, bytes], None]) -> None:
        self.timeout_s = _DEFAULT_TIMEOUT_S
        self._url = f"rtsp://{url.address}{url.path}"
        self._connection = _RtspProtocol(url, on_packet)
        self._track = MediaTrack(self._url, self._url)
        self._headers: dict[str, str] = {}  # the Session header, after SETUP
        self._keep_alive_method = "OPTIONS"

    async def describe(self, sock: socket.socket) -> None:
        """Takes over a connected socket, and learns the keep-alive method and the track."""
        loop = asyncio.get_running_loop()
        self.transport, _ = await loop.create_connection(lambda: self._connection, sock=sock)
        with contextlib.suppress(RtspStatusError):
            if "GET_PARAMETER" in _header(await self._request("OPTIONS", self._url), "public"):
                self._keep_alive_method = "GET_PARAMETER"
        response = await self._request("DESCRIBE", self._url, Accept="application/sdp")
        base = _header(response, "content-base") or _header(response, "content-location")
        self._track = find_track(response.data.decode(errors="replace"), base or self._url)

    async def setup(self, transport: str) -> str:
        """Asks for a transport, and returns the Transport header that the server responds with."""
        response = await self._request("SETUP", self._track.url, Transport=transport)
        name, _, rest = _header(response, "session").partition(";")
        self._headers = {"Session": name.strip()}
        if timeout := re.search(r"timeout=\s*(\d{1,6})", rest):
            self.timeout_s = max(int(timeout[1]), 1)
        return _header(response, "transport")

    async def play(self) -> None:
        await self._request("PLAY", self._track.presentation, Range="npt=0.000-")

    async def keep_alive(self) -> None:
        """Keeps the session from timing out. Any response will do, except Session Not Found."""
        try:
            await self._request(self._keep_alive_method, self._track.presentation)
        except RtspStatusError as error:
            if error.status == _SESSION_NOT_FOUND:
                raise

    def check(self) -> None:
        """Raises `OSError` if the connection has closed."""
        if not self._connection.running:
            raise OSError(self._connection.close_reason)

    async def teardown(self) -> None:
        """Ends the session if the server responds promptly, and closes the connection."""
        try:
            with contextlib.suppress(OSError):
                async with asyncio.timeout(_TEARDOWN_TIMEOUT_S):
                    if self._headers:
                        await self._request("TEARDOWN", self._track.presentation)
        finally:
            self._connection.close()

    async def _request(self, method: str, url: str, **headers: str) -> Any:
        """Sends a request, and returns its response if that is a success."""
        self.check()
        try:
            return await self._connection.send_request(method, url, self._headers | headers)
        except RTSPResponseError as error:
            response = error.response
            raise RtspStatusError(method, response.status, response.status_msg) from None
        except RTSPError:
            self.check()
            raise OSError(f"the server does not answer {method}") from None
        except Exception as error:  # aiortsp raises whatever it meets in a malformed challenge
            self.check()
            raise OSError(f"the server's answer to {method} cannot be used: {error}") from None


def _header(response: Any, name: str) -> str:
    """Returns a header's first value, or an empty string."""
    value = response.headers.get(name, "")
    return str(value[0] if isinstance(value, list) else value)
