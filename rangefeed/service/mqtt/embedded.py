"""Starts the embedded broker in a child process, so that it does not hold up the event loop."""

import asyncio
import contextlib
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import AsyncIterator

from rangefeed.config.errors import UserError
from rangefeed.config.urls import Address
from rangefeed.service.listening import listen
from rangefeed.service.logs import log

_DEFAULT_ADDRESS = Address("127.0.0.1", 1883)
_RESTART_PAUSE_S, _EXIT_TIMEOUT_S = 1.0, 3.0


def _free_address(wanted: Address | None) -> Address:
    """Returns a free address for the broker. Raises `UserError` if the wanted one is not free.

    If none is wanted, it is port 1883 or else any port, since the system's own broker often has
    1883.
    """
    try:
        probe = listen(wanted or _DEFAULT_ADDRESS, "the embedded broker")
    except UserError:
        if wanted:
            raise
        probe = listen(Address(_DEFAULT_ADDRESS.host, 0), "the embedded broker")
    with probe:
        return Address((wanted or _DEFAULT_ADDRESS).host, probe.getsockname()[1])


class _BrokerProcess:
    """Starts the child process, restarts it when it dies, and stops it."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._process: Process | None = None

    async def start(self) -> bool:
        """Starts the process, and returns whether it got as far as listening."""
        # Its own session keeps Ctrl-C from reaching it, so the daemon can still drain into it.
        self._process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "rangefeed.service.mqtt.embedded_broker"),
            *(self._address.host, str(self._address.port)),
            stdin=PIPE,
            stdout=PIPE,
            start_new_session=True,
        )
        return bool(self._process.stdout and await self._process.stdout.readline())

    async def keep_running(self) -> None:
        while self._process:
            log.error("the embedded broker ended with status %d", await self._process.wait())
            await asyncio.sleep(_RESTART_PAUSE_S)
            await self.start()

    async def stop(self) -> None:
        """Closes the process's input, which tells it to exit, and kills it if it does not."""
        if self._process and self._process.stdin:
            self._process.stdin.close()
            try:
                await asyncio.wait_for(self._process.wait(), _EXIT_TIMEOUT_S)
            except TimeoutError:
                self._process.kill()
                await self._process.wait()


@contextlib.asynccontextmanager
async def embedded_broker(wanted: Address | None) -> AsyncIterator[Address]:
    """Runs the embedded broker while the context lasts, and yields the address to connect to."""
    address = _free_address(wanted)
    child = _BrokerProcess(address)
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(child.stop)
        if not await child.start():
            raise UserError(f"the embedded broker could not start on {address}")
        stack.callback(asyncio.create_task(child.keep_running()).cancel)
        yield address.local
