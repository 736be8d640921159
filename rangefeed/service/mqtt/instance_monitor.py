"""Reads the statuses under this daemon's name from the broker, for a moment after each connection.

It finds two things:

- Another daemon with the same `instance`. It shows by a live status (one that is published while
  we read, and not a retained one) that has another `run`. The publisher then changes its client
  identifier, and the monitor keeps reading until the clash ends.
- Orphaned sources, which an earlier run left `receiving` or `stale` and this one does not have.
  Their retained statuses are set to `offline`.

It has a connection of its own, since some brokers disconnect a client for a forbidden subscription.
"""

import asyncio
import contextlib
import json
import secrets
from collections.abc import AsyncIterator, Container
from typing import Any

import aiomqtt

from rangefeed.config.settings import SERVICE_LEVEL
from rangefeed.service.logs import log, log_bug
from rangefeed.service.mqtt.outbox import OutgoingMessage
from rangefeed.service.mqtt.publisher import Publisher
from rangefeed.service.mqtt.subscriber import listen

_READ_S = 2.0  # long enough for a source that is alive to renew its status
# If our connection and the publisher's break together this many times in a row, the broker probably
# allows one connection for each user, and the monitor stops.
_MAX_BREAKS = 2
_OFFLINE = {"state": "offline", "frames_per_s": 0.0, "bits_per_s": 0.0, "faults_per_s": 0.0}


class InstanceMonitor:
    """Detects a clash of instance names, and sets orphaned sources offline.

    `run` is the random identifier in this daemon's status. `sources` is a live view of the names of
    the configured sources.
    """

    def __init__(
        self, publisher: Publisher, prefix: str, instance: str, run: str, sources: Container[str]
    ) -> None:
        self.has_name_clash = False
        self._publisher = publisher
        self._prefix, self._instance, self._run, self._sources = prefix, instance, run, sources
        self._orphaned: dict[str, dict[str, Any]] = {}  # statuses, by topic

    async def run(self) -> None:
        """Checks the statuses after each connection that the publisher makes."""
        publisher, breaks = self._publisher, 0
        while breaks < _MAX_BREAKS:
            await publisher.has_connected.wait()
            publisher.has_connected.clear()
            try:
                await self._check_statuses()
                breaks = 0
            except (aiomqtt.MqttError, OSError, UnicodeError) as error:
                log.debug("cannot read this daemon's statuses from the broker: %s", error)
                breaks += publisher.has_connected.is_set() or not publisher.connected
            except Exception as error:  # a bug here must not end delivery
                log_bug(error)
            self.has_name_clash = False
            self._orphaned.clear()
        log.info("the broker seems to allow one connection a user, so statuses are not read back")

    async def _check_statuses(self) -> None:
        wire_name = self._publisher.negotiator.wire_name
        own = wire_name(f"{self._prefix}/{SERVICE_LEVEL}/{self._instance}/status")
        topics = [own, wire_name(f"{self._prefix}/+/status")]
        async with listen(self._publisher.login, topics) as messages:
            await self._read(messages, own)
            for topic, status in self._orphaned.items():
                payload = json.dumps(status | _OFFLINE | {"id": secrets.token_hex(8)}).encode()
                self._publisher.publish(
                    OutgoingMessage(status["source"], "status", topic, payload, True)
                )
            while self.has_name_clash:
                await self._read(messages, own)

    async def _read(self, messages: AsyncIterator[aiomqtt.Message], own: str) -> None:
        """Notes the statuses of the next few seconds. `own` is the topic of the daemon's status."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_READ_S):
                async for message in messages:
                    try:
                        topic, status = str(message.topic), json.loads(message.payload)
                        if topic != own:
                            self._note_source(topic, status, message.retain)
                            continue
                        state, run = status["state"], status.get("run")
                    except (ValueError, TypeError, KeyError, RecursionError):
                        continue  # anyone may publish anything on these topics
                    if not message.retain:  # a retained one may be from an earlier run
                        self._note_daemon(state, run)

    def _note_source(self, topic: str, status: dict[str, Any], is_retained: bool) -> None:
        """Notes an orphaned source. A live status on its topic shows that it is not one."""
        self._orphaned.pop(topic, None)
        is_ours = status["instance"] == self._instance and status["state"] != "offline"
        if is_retained and is_ours and status["source"] not in self._sources:
            self._orphaned[topic] = status

    def _note_daemon(self, state: str, run: str | None) -> None:
        """Starts or ends a clash, on a live status under this daemon's name."""
        if run == self._run:
            return
        if state == "online" and not self.has_name_clash:
            text = "another daemon is named %s on this broker; give each its own `instance`"
            log.error(text, self._instance)
            self._publisher.randomize_client_id()
        self.has_name_clash = state == "online"
        if not self.has_name_clash:
            self._publisher.publish_status()  # the other's `offline` has replaced our status
