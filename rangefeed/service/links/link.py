"""What every kind of link gives a source: datagrams in batches, counts, and why it is down.

Two tasks share a link. The reader calls `read` and `wait` in turn, and only it handles data, so a
batch costs no change of task. `reconnect_loop` runs beside it: it opens the sockets, watches them,
and opens them again after a failure. While the link is down, `read` has nothing new to return.

A link that connects to its peer is a caller, and one that waits for its peer is a listener. Those
are SRT's terms, used here for TCP too.
"""

import asyncio
import errno
import os
import random
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

from rangefeed.config.errors import UserError, printable
from rangefeed.config.link_urls import LinkUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.pipeline.ingest.ingested import PacketLoss
from rangefeed.service.logs import log_bug

BATCH_BYTES = 2**20
_MIN_BACKOFF_S, _MAX_BACKOFF_S = 0.1, 2.0  # from the start of one attempt to that of the next
CONNECT_TIMEOUT_S = 2.5  # long enough for TCP to send its SYN twice
_QUIET_S = 1.5  # without data, before a new caller may replace the one connected
_CLAIM_S = 1.0  # so that a slow name server does not hold up the start
_MAX_REASON_CHARS = 240  # a peer may have written part of the reason

Url = TypeVar("Url", bound=LinkUrl)


class Batch(NamedTuple):
    """The datagrams that one `read` returns."""

    datagrams: list[bytes]
    arrived: float  # when the last one reached this machine, on the monotonic clock
    drained: bool  # whether nothing more was waiting


@dataclass(slots=True)
class Traffic:
    """A link's running totals, kept across reconnections."""

    datagrams: int = 0
    bytes: int = 0
    refused: int = 0  # datagrams or callers from senders that are not allowed
    kernel_drops: int = 0  # datagrams that found the socket buffer full


class PortTakenError(UserError):
    """A port to listen on is in use, or forbidden to this user."""


def describe_error(error: Exception) -> str:
    """Returns the cause of a failure as a short, printable phrase, for the log and the status."""
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    text = getattr(error, "strerror", None) or str(error) or "it does not answer"
    return printable(text)[:_MAX_REASON_CHARS]


class Link(ABC, Generic[Url]):
    """Is in charge of one source's sockets: it opens them, reads them and reports their state.

    Call `claim`, then run `reconnect_loop` as a task beside `read` and `wait`, then `close`. A
    subclass supplies `read` and `_connect_and_monitor`, and `_bind` if it listens.
    """

    def __init__(self, url: Url, options: SourceOptions) -> None:
        self.url = url  # with the port that it got, once it listens
        # Why the link is down, or None while it is up.
        self.down: str | None = "not open yet" if url.listens else "not connected yet"
        self.on_change: Callable[[], None] = lambda: None  # called when `down` changes
        self.traffic = Traffic()
        self.buffer_bytes = 0  # granted to a UDP socket that we read; 0 over TCP and SRT
        self.loss: PacketLoss | None = None  # only if the link itself recovers packets
        self.round_trip_s: float | None = None
        self.wake = asyncio.Event()  # ends `wait`
        self._options = options
        self._last_heard = 0.0  # when data last came, or the connection was made
        self._sockets: list[socket.socket] = []
        self._watched: list[int] = []  # their descriptors, during `wait`

    async def claim(self) -> None:
        """Binds the link's ports, so that a mistake shows at the start.

        Raises `PortTakenError`, which waiting is unlikely to cure. Any other `OSError` is left for
        `reconnect_loop` to report and retry.
        """
        try:
            async with asyncio.timeout(_CLAIM_S):
                await self._bind()
        except OSError as error:
            if error.errno in (errno.EADDRINUSE, errno.EACCES):
                text = f"cannot listen on {self.url}: {describe_error(error)}"
                raise PortTakenError(text) from None

    async def reconnect_loop(self) -> None:
        """Opens the link again whenever it fails, with exponential backoff, until cancelled."""
        backoff_s = _MIN_BACKOFF_S
        while True:
            started = time.monotonic()
            try:
                await self._bind()
                await self._connect_and_monitor()
            except (OSError, UnicodeError) as error:  # the second is from a malformed host name
                self._set_down(describe_error(error))
            except Exception as error:  # a bug must not end the other sources
                self._set_down(log_bug(error, str(self.url)))  # a URL's text has no secrets
            self.close()
            lasted = time.monotonic() - started
            backoff_s = _MIN_BACKOFF_S if lasted > _MAX_BACKOFF_S else backoff_s
            await asyncio.sleep(max(_MIN_BACKOFF_S, backoff_s * random.uniform(0.8, 1) - lasted))
            backoff_s = min(2 * backoff_s, _MAX_BACKOFF_S)

    @abstractmethod
    def read(self, may_join: bool = False, enough_bytes: int = BATCH_BYTES) -> Batch:
        """Returns what has arrived, up to about `enough_bytes`, without waiting.

        With `may_join`, datagrams whose boundaries mean nothing may come joined as one.
        """

    async def wait(self, seconds: float) -> None:
        """Waits until there may be something to read, `wake` is set, or the time is up."""
        loop = asyncio.get_running_loop()
        timer = loop.call_later(seconds, self.wake.set)
        self._watched = [sock.fileno() for sock in self._sockets]
        for descriptor in self._watched:
            loop.add_reader(descriptor, self.wake.set)
        try:
            await self.wake.wait()
        finally:
            self._unwatch()
            timer.cancel()
            self.wake.clear()

    def close(self) -> None:
        """Closes the sockets. The link can be opened again afterwards."""
        self._set_sockets([])

    async def _bind(self) -> None:
        """Starts to listen, unless it does already."""

    @abstractmethod
    async def _connect_and_monitor(self) -> None:
        """Connects, watches the link until it fails, and raises the cause."""

    @property
    def _is_quiet(self) -> bool:
        """Whether the peer has been silent for so long that it may be dead, and can be replaced."""
        return time.monotonic() - self._last_heard > _QUIET_S

    def _set_port(self, port: int) -> None:
        """Puts the bound port into `url`, which may have asked for any with port 0."""
        self.url = replace(self.url, address=replace(self.url.address, port=port))

    def _mark_up(self) -> None:
        self._last_heard = time.monotonic()
        self._set_down(None)

    def _set_down(self, reason: str | None) -> None:
        """Records why the link is down, or with None that it is up, and reports any change."""
        if reason != self.down:
            self.down = reason
            self.wake.set()
            self.on_change()

    def _set_sockets(self, sockets: Iterable[socket.socket]) -> None:
        """Sets the sockets that `wait` watches. Call it before closing those that they replace."""
        self._unwatch()
        self._sockets = list(sockets)
        self.wake.set()

    def _unwatch(self) -> None:
        while self._watched:
            asyncio.get_running_loop().remove_reader(self._watched.pop())

    def _count_batch(self, datagrams: list[bytes], drained: bool) -> Batch:
        """Counts the datagrams, and returns them as a batch that has arrived just now."""
        now = time.monotonic()
        self._last_heard = now if datagrams else self._last_heard
        self.traffic.datagrams += len(datagrams)
        self.traffic.bytes += sum(map(len, datagrams))
        return Batch(datagrams, now, drained)
