"""`rangefeed.subscribe`."""

import asyncio
import dataclasses
import logging
import ssl
from collections.abc import AsyncGenerator

import aiomqtt

from rangefeed.config import urls
from rangefeed.config.login import Login
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.products import cbor
from rangefeed.service.mqtt.listener import listen

log = logging.getLogger("rangefeed")

_RETRY_S = 0.5
_BACKLOG_BYTES = 256 * 2**20


class _Backlog(asyncio.Queue[aiomqtt.Message]):
    """A reader that falls behind loses its oldest frames, rather than all its memory."""

    _bytes = 0

    def put_nowait(self, item: aiomqtt.Message) -> None:
        while self._bytes > _BACKLOG_BYTES:
            log.warning(
                "the reader is too slow: a frame of %r is skipped", str(self.get_nowait().topic)
            )
        self._bytes += len(item.payload)
        super().put_nowait(item)

    def get_nowait(self) -> aiomqtt.Message:
        item = super().get_nowait()
        self._bytes -= len(item.payload)
        return item


def _frame(message: aiomqtt.Message) -> RangeFrame | None:
    try:
        fields = cbor.decode(message.payload)
        # What an older daemon did not send takes its default. CBOR has no tuples.
        sent = {f.name: fields[f.name] for f in dataclasses.fields(RangeFrame) if f.name in fields}
        sent |= {name: tuple(value) for name, value in sent.items() if isinstance(value, list)}
        return RangeFrame(**sent)
    except Exception as error:  # anyone may publish anything on the topic
        log.warning("a message on %r is no range frame: %r", str(message.topic), error)
        return None


async def subscribe(
    url: str,
    *,
    source: str | None = None,
    prefix: str = "rangefeed",
    tls: ssl.SSLContext | None = None,
) -> AsyncGenerator[RangeFrame, None]:
    """The range frames published on the broker at `mqtt[s]://[user[:password]@]host[:port]`.

    A `ws[s]://` URL may end in a path. Without `source`, the frames are those of every source.
    Raises `ConnectionError` if the first connection fails, and reconnects by itself after that.
    `tls` replaces the system's trust for `mqtts` and `wss`.
    """
    login = Login.from_url(urls.parse_broker(url))
    login = dataclasses.replace(login, tls=tls or login.tls)
    topic = f"{prefix}/{'+' if source is None else urls.check_topic_level(source)}/range"
    was_connected = False
    while True:
        try:
            async with listen(login, [topic], _Backlog) as messages:
                was_connected = True
                async for message in messages:
                    if frame := _frame(message):
                        yield frame
        except aiomqtt.MqttError as error:
            if not was_connected:
                raise ConnectionError(f"cannot connect to {login.url}: {error}") from None
            log.info("reconnecting to %s: %s", login.url, error)
            await asyncio.sleep(_RETRY_S)
