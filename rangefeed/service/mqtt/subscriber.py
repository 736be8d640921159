"""Subscribes to a broker, with aiomqtt and through its documented interface only.

`listen` opens a subscription, and is also what the demo and the instance monitor use. `subscribe`
is `rangefeed.subscribe`: it turns `range` and `packed` messages back into range frames.
"""

import asyncio
import contextlib
import dataclasses
import logging
import secrets
import ssl
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Literal

import aiomqtt

from rangefeed.bounded import BoundedDict
from rangefeed.config import urls
from rangefeed.config.credentials import Login
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.products.range_messages import decode_frame

log = logging.getLogger("rangefeed")

_PRODUCTS = ("range", "packed")
_REMEMBERED_FRAMES = 4096
_RETRY_S = 0.5
_BACKLOG_BYTES = 256 * 2**20


class _Backlog(asyncio.Queue[aiomqtt.Message]):
    """The queue of unread messages. It drops the oldest to bound the memory of a slow reader."""

    _bytes = 0

    def put_nowait(self, item: aiomqtt.Message) -> None:
        while self._bytes > _BACKLOG_BYTES:
            skipped = self.get_nowait()
            log.warning("the reader is too slow: a frame of %r is skipped", str(skipped.topic))
        self._bytes += len(item.payload)
        super().put_nowait(item)

    def get_nowait(self) -> aiomqtt.Message:
        item = super().get_nowait()
        self._bytes -= len(item.payload)
        return item


class _FrameDeduplicator:
    """Drops the second copy of a frame that a daemon publishes as both `range` and `packed`."""

    def __init__(self) -> None:
        self._first_topics = BoundedDict[tuple[object, ...], str](_REMEMBERED_FRAMES)

    def decode_if_new(self, message: aiomqtt.Message) -> RangeFrame | None:
        """Returns the message's frame, or None if it has none or the other product came first."""
        topic = str(message.topic)
        try:
            frame, identity = decode_frame(message.payload)
            if self._first_topics.setdefault(identity, topic) != topic:
                del self._first_topics[identity]
                return None
        except Exception as error:  # anyone may publish anything on the topic
            log.warning("a message on %r is no range frame: %r", topic, error)
            return None
        return frame


async def subscribe(
    url: str,
    *,
    source: str | None = None,
    prefix: str = "rangefeed",
    tls: ssl.SSLContext | None = None,
    product: Literal["range", "packed"] | None = None,
) -> AsyncGenerator[RangeFrame, None]:
    """Yields the range frames on the broker at `mqtt[s]://[user[:password]@]host[:port]`.

    A `ws[s]://` URL may end in a path. Without `source`, the frames are those of every source.
    Raises `ConnectionError` if the first connection fails, and reconnects by itself after that.
    `tls` is the context for `mqtts` and `wss`, in place of one that trusts the system's
    certificates. Without `product`, each frame is taken from `range` or `packed`, whichever comes
    first.
    """
    login = Login.from_url(urls.parse_broker(url))
    login = dataclasses.replace(login, tls=tls or login.tls)
    if product not in (None, *_PRODUCTS):
        raise ValueError(f'product must be "range" or "packed", not {product!r}')
    level = "+" if source is None else urls.check_topic_level(source)
    topics = [f"{prefix}/{level}/{name}" for name in _PRODUCTS if product in (None, name)]
    frames = _FrameDeduplicator()
    was_connected = False
    while True:
        try:
            async with listen(login, topics, _Backlog) as messages:
                was_connected = True
                async for message in messages:
                    if frame := frames.decode_if_new(message):
                        yield frame
        except aiomqtt.MqttError as error:
            if not was_connected:
                raise ConnectionError(f"cannot connect to {login.url}: {error}") from None
            log.info("reconnecting to %s: %s", login.url, error)
            await asyncio.sleep(_RETRY_S)


Backlog = type[asyncio.Queue[aiomqtt.Message]]


@contextlib.asynccontextmanager
async def listen(
    login: Login, topics: list[str], backlog: Backlog | None = None
) -> AsyncIterator[AsyncIterator[aiomqtt.Message]]:
    """Connects by MQTT 3.1.1, or else by 5, subscribes at QoS 1, and yields the messages.

    `backlog` is the class of the queue in which unread messages wait. Raises `aiomqtt.MqttError`,
    or `PermissionError` if every subscription is refused.
    """
    url = login.url
    async with contextlib.AsyncExitStack() as stack:
        for protocol in (aiomqtt.ProtocolVersion.V311, aiomqtt.ProtocolVersion.V5):
            client = aiomqtt.Client(
                url.address.host,
                url.address.port,
                identifier=f"rangefeed-{secrets.token_hex(6)}",
                username=login.username,
                password=login.password,
                tls_context=login.tls,
                protocol=protocol,
                transport="tcp" if url.websocket_path is None else "websockets",
                websocket_path=url.websocket_path,
                queue_type=backlog,
            )
            try:
                await stack.enter_async_context(client)
                break
            except aiomqtt.MqttCodeError as error:
                is_last = protocol is aiomqtt.ProtocolVersion.V5
                if is_last or error.rc != "Unsupported protocol version":
                    raise
        answers = await client.subscribe([(topic, 1) for topic in topics])
        if all(getattr(answer, "is_failure", False) for answer in answers):
            raise PermissionError(f"{url} refuses a subscription to {' and '.join(topics)}")
        yield client.messages
