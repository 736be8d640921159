"""What every kind of link gives a source: datagrams in batches, counts, and why it is down."""

import asyncio
import errno
import os
import random
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from rangefeed.config.errors import UserError, printable
from rangefeed.config.link_urls import LinkUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.pipeline.ingest.ingested import PacketLoss
from rangefeed.service.logs import log_bug

BATCH_BYTES = 2**20
_MIN_BACKOFF_S, _MAX_BACKOFF_S = 0.1, 2.0  # from the start of one attempt to that of the next
CONNECT_TIMEOUT_S = 2.5  # for an answer; TCP asks twice in that time
_QUIET_S = 1.5
_CLAIM_S = 1.0  # a name server that is slower does not hold up the start
_MAX_REASON_CHARS = 240  # a peer may have written some of it

Url = TypeVar("Url", bound=LinkUrl)


class Batch(NamedTuple):
    datagrams: list[bytes]
    arrived: float  # when the last one reached this machine, on the monotonic clock
    drained: bool


@dataclass(slots=True)
class Traffic:
    datagrams: int = 0
    bytes: int = 0
    refused: int = 0  # datagrams or callers that `allow_senders` turned away
    kernel_drops: int = 0


class PortTakenError(UserError):
    pass


def describe_error(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    text = getattr(error, "strerror", None) or str(error) or "it does not answer"
    return printable(text)[:_MAX_REASON_CHARS]


class Link(ABC, Generic[Url]):
    """Use: `claim`, then `reconnect_loop` as a task beside `read` and `wait`, then `close`.

    A kind supplies `_connect_and_monitor` and `read`, and `_bind` if it listens. Data never
    passes through `reconnect_loop`, so a batch costs no change of task.
    """

    def __init__(self, url: Url, options: SourceOptions) -> None:
        self.url = url  # with the port that it got, once it listens
        self.down: str | None = "not open yet" if url.listens else "not connected yet"
        self.on_change: Callable[[], None] = lambda: None  # of `down`
        self.traffic = Traffic()
        self.buffer_bytes = 0  # as granted; 0 where the protocol slows the sender instead
        self.loss: PacketLoss | None = None  # only if the link itself recovers packets
        self.round_trip_s: float | None = None
        self.wake = asyncio.Event()
        self._options = options
        self._last_heard = 0.0  # when data last came, or the connection was made
        self._sockets: list[socket.socket] = []
        self._watched: list[int] = []

    async def claim(self) -> None:
        """Takes the link's ports. Raises `UserError` for what waiting is unlikely to mend."""
        try:
            async with asyncio.timeout(_CLAIM_S):
                await self._bind()
        except OSError as error:
            if error.errno in (errno.EADDRINUSE, errno.EACCES):
                raise PortTakenError(
                    f"cannot listen on {self.url}: {describe_error(error)}"
                ) from None

    async def reconnect_loop(self) -> None:
        """Opens the link again whenever it fails, until cancelled."""
        delay = _MIN_BACKOFF_S
        while True:
            started = time.monotonic()
            try:
                await self._bind()
                await self._connect_and_monitor()
            except (OSError, UnicodeError) as error:  # the second is from a malformed host name
                self._set_down(describe_error(error))
            except Exception as error:  # a bug must not end the other sources
                log_bug(error, str(self.url))  # which leaves out every secret
                self._set_down(f"internal error ({type(error).__name__}); the log has a traceback")
            self.close()
            lasted = time.monotonic() - started
            delay = _MIN_BACKOFF_S if lasted > _MAX_BACKOFF_S else delay
            await asyncio.sleep(max(_MIN_BACKOFF_S, delay * random.uniform(0.8, 1) - lasted))
            delay = min(2 * delay, _MAX_BACKOFF_S)

    @abstractmethod
    def read(self, may_join: bool = False, enough_bytes: int = BATCH_BYTES) -> Batch:
        """Never waits. With `may_join`, pieces whose bounds mean nothing may come as one."""

    async def wait(self, seconds: float) -> None:
        """Until there may be something to read, `wake` is set, or the time is up."""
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
        """The link can be opened again afterwards."""
        self._set_sockets([])

    async def _bind(self) -> None:
        """Starts to listen, unless it does already."""

    @abstractmethod
    async def _connect_and_monitor(self) -> None:
        """Connects, and watches over the link until it fails. Raises the cause."""

    @property
    def _is_quiet(self) -> bool:
        """Only then may a new caller take the place of the one before, which may be dead."""
        return time.monotonic() - self._last_heard > _QUIET_S

    def _mark_up(self) -> None:
        self._last_heard = time.monotonic()
        self._set_down(None)

    def _set_down(self, reason: str | None) -> None:
        if reason != self.down:
            self.down = reason
            self.wake.set()
            self.on_change()

    def _set_sockets(self, sockets: Iterable[socket.socket]) -> None:
        """Call it before the sockets that it replaces are closed."""
        self._unwatch()
        self._sockets = list(sockets)
        self.wake.set()

    def _unwatch(self) -> None:
        while self._watched:
            asyncio.get_running_loop().remove_reader(self._watched.pop())

    def _count_batch(self, datagrams: list[bytes], drained: bool) -> Batch:
        now = time.monotonic()
        self._last_heard = now if datagrams else self._last_heard
        self.traffic.datagrams += len(datagrams)
        self.traffic.bytes += sum(map(len, datagrams))
        return Batch(datagrams, now, drained)
