"""Turns the messages on a broker back into range frames, for `rangefeed.subscribe`."""

import asyncio
import dataclasses
import logging
import ssl
from collections.abc import AsyncGenerator
from typing import Literal

import aiomqtt

from rangefeed.bounded import BoundedDict
from rangefeed.config import urls
from rangefeed.config.credentials import Login
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.products.range_messages import frame_of
from rangefeed.service.mqtt.listener import listen

log = logging.getLogger("rangefeed")

_PRODUCTS = ("range", "packed")
_REMEMBERED_FRAMES = 4096
_RETRY_S = 0.5
_BACKLOG_BYTES = 256 * 2**20


class _Backlog(asyncio.Queue[aiomqtt.Message]):
    """The queue of unread messages. A slow reader loses the oldest, and not all its memory."""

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
    """Lets each frame through once, though a daemon may publish it as `range` and as `packed`."""

    def __init__(self) -> None:
        self._first_topics = BoundedDict[tuple[object, ...], str](_REMEMBERED_FRAMES)

    def decode_if_new(self, message: aiomqtt.Message) -> RangeFrame | None:
        """Returns the message's frame, or None if it has none or the other product came first."""
        topic = str(message.topic)
        try:
            frame, identity = frame_of(message.payload)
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
    `tls` replaces the system's trust for `mqtts` and `wss`. Without `product`, each frame is
    taken from whichever of the two comes first.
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
