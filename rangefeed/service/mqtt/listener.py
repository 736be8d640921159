"""Subscribes with aiomqtt, through its documented interface only."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator

import aiomqtt

from rangefeed.config.credentials import Login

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
