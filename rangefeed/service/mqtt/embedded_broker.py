"""The embedded broker's own process: amqtt, patched for large messages and stalled subscribers.

Run as `python -m … HOST PORT`. It prints a line when it listens, and exits when its standard input
closes, so it ends even if the daemon is killed. `_Broker` overrides private methods that no plugin
can reach, so pyproject.toml pins amqtt exactly.
"""

import asyncio
import logging
import sys
import warnings
from collections import deque
from typing import Any

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.session import Session

_MAX_BACKLOG_BYTES = 64 * 2**20
_READ_BYTES = 2**22
_CONNECT_PREFIX_BYTES = 12  # less than any CONNECT packet, and enough to hold its version
_CONNACK_UNSUPPORTED_VERSION = b"\x20\x02\x00\x01"  # in MQTT 3.1.1, with return code 1
_FLUSH_S, _FLUSH_POLL_S = 2.0, 0.05


class _Payload(bytes):
    """A payload with a short `repr`. amqtt formats each for a debug line, printed or not."""

    def __repr__(self) -> str:
        return f"<{len(self)} bytes>"


class _VersionCheckingReader(StreamReaderAdapter):
    """Peeks at the protocol version in a CONNECT, and then replays those bytes to amqtt.

    amqtt misreads an MQTT 5 CONNECT and waits for ever, so such a client must be refused first.
    """

    def __init__(self, reader: asyncio.StreamReader) -> None:
        super().__init__(reader)
        self._incoming = reader
        self._connect_packet = b""

    async def is_mqtt_5(self) -> bool:
        self._connect_packet = await self._incoming.readexactly(_CONNECT_PREFIX_BYTES)
        return b"\x00\x04MQTT\x05" in self._connect_packet

    async def read(self, n: int = -1) -> bytes:
        head, self._connect_packet = self._connect_packet[:n], self._connect_packet[n:]
        return head + await super().read(n - len(head)) if head else await super().read(n)


class _BoundedWriter(StreamWriterAdapter):
    """Disconnects a subscriber that stops reading, for which amqtt would queue without bound."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        super().__init__(writer)
        self._outgoing = writer.transport

    def write(self, data: bytes) -> None:
        transport = self._outgoing
        if transport.get_write_buffer_size() > _MAX_BACKLOG_BYTES:
            transport.abort()
        if not transport.is_closing():
            super().write(data)

    async def drain(self) -> None:
        """Never waits, so that the whole backlog is where `write` can see it."""


class _Broker(Broker):
    """amqtt's broker, open to anonymous clients, and with bounds on the memory that it keeps."""

    def __init__(self) -> None:
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        super().__init__({"listeners": {"default": {"type": "external"}}, "plugins": plugins})
        self.writers: set[asyncio.StreamWriter] = set()
        self._deliveries: set[asyncio.Task[Any]] = set()

    async def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serves one client. An MQTT 5 client is refused, so that it falls back to 3.1.1."""
        self.writers.add(writer)
        try:
            checked = _VersionCheckingReader(reader)
            if await checked.is_mqtt_5():
                writer.write(_CONNACK_UNSUPPORTED_VERSION)
            else:
                await self.external_connected(checked, _BoundedWriter(writer), "default")
        finally:
            self.writers.discard(writer)
            writer.close()

    async def _broadcast_message(
        self,
        session: Session | None,
        topic: str | None,
        data: bytes | bytearray | None,
        force_qos: int | None = None,
    ) -> None:
        await super()._broadcast_message(session, topic, _Payload(data or b""), force_qos)

    async def _run_broadcast(self, running_tasks: deque[asyncio.Task[Any]]) -> None:
        # amqtt frees deliveries only in order, so a slow one would hold on to all later payloads.
        started: deque[asyncio.Task[Any]] = deque()
        await super()._run_broadcast(started)
        for task in started:
            self._deliveries.add(task)
            task.add_done_callback(self._deliveries.discard)

    async def _retain_broadcast_message(self, *_: Any, **__: Any) -> None:
        """Keeps nothing for an absent subscriber, whose queue amqtt would let grow for ever."""

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        # amqtt would send a new client the retained messages of everyone's subscriptions.
        if any(subscriber is session for subscriber, _ in self._subscriptions[subscription[0]]):
            await super()._publish_retained_messages_for_subscription(subscription, session)


async def _serve(host: str, port: int) -> None:
    """Serves until standard input closes, then gives subscribers a moment to get the rest."""
    broker = _Broker()
    await broker.start()
    await asyncio.start_server(broker.accept, host, port, limit=_READ_BYTES)
    print("listening", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    for _ in range(int(_FLUSH_S / _FLUSH_POLL_S)):
        await asyncio.sleep(_FLUSH_POLL_S)
        if not any(writer.transport.get_write_buffer_size() for writer in broker.writers):
            break


if __name__ == "__main__":
    from rangefeed.service import event_loop

    logging.disable()
    warnings.simplefilter("ignore")
    event_loop.run(_serve(sys.argv[1], int(sys.argv[2])))
