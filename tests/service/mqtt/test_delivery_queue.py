"""The queue's contract, with a real spool and without a broker."""

import asyncio
import contextlib

from rangefeed.service.logs import RateLimitedLog
from rangefeed.service.mqtt.delivery_queue import BrokerState, DeliveryQueue
from rangefeed.service.mqtt.outbox import Outcome, OutgoingMessage
from rangefeed.service.mqtt.spool import Spool


def message(label, retain=False):
    return OutgoingMessage("uav", label, f"uav/{label}", b"{}", retain)


def take_all(queue, allow_backlog=True):
    return list(iter(lambda: queue.take(lambda _: True, allow_backlog), None))


def labels(messages):
    return [each.product for each in messages]


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@contextlib.asynccontextmanager
async def running(folder, spooled=()):
    """Yields a queue whose broker is connected, and the outcomes that it reports."""
    with contextlib.closing(Spool(folder, 2**20)) as spool:
        for label in spooled:
            spool.append(message(label))
        outcomes = []
        queue = DeliveryQueue(
            2**20, lambda m, outcome: outcomes.append((m.product, outcome)), RateLimitedLog(), spool
        )
        queue.broker_state = lambda: BrokerState.CONNECTED
        task = asyncio.create_task(queue.run())
        yield queue, outcomes
        queue.close_when_saved()
        await task


async def test_live_messages_go_before_the_backlog_and_nack_keeps_the_order(tmp_path):
    async with running(tmp_path, ["old1", "old2"]) as (queue, _):
        await until(lambda: queue.has_backlog)
        assert take_all(queue, allow_backlog=False) == []
        queue.put(message("new1"))
        queue.put(message("new2"))
        assert queue.take(lambda each: each.product.startswith("old"), True) is None
        taken = take_all(queue)
        queue.nack(taken)
        assert labels(taken) == labels(take_all(queue)) == ["new1", "new2", "old1", "old2"]


async def test_a_spooled_message_keeps_its_file_until_its_ack(tmp_path):
    async with running(tmp_path, ["acked", "in flight"]) as (queue, outcomes):
        await until(lambda: queue.has_backlog)
        queue.ack(take_all(queue)[0], Outcome.DELIVERED)
    assert (outcomes, queue.usage().spool_messages) == ([("acked", Outcome.DELIVERED)], 1)


async def test_hold_spools_a_message_unless_it_is_retained(tmp_path):
    async with running(tmp_path) as (queue, outcomes):
        queue.put(message("range"))
        queue.put(message("status", retain=True))
        for taken in take_all(queue):
            queue.hold(taken, Outcome.REFUSED)
    assert outcomes == [("status", Outcome.REFUSED), ("range", Outcome.SPOOLED)]


def test_without_a_spool_hold_and_discard_end_messages():
    outcomes = []
    queue = DeliveryQueue(2**20, lambda _, outcome: outcomes.append(outcome), RateLimitedLog())
    queue.put(message("held"))
    queue.hold(*take_all(queue), Outcome.TOO_LARGE)
    queue.put(message("left"))
    queue.discard()
    assert (outcomes, queue.usage().outbox_bytes) == ([Outcome.TOO_LARGE, Outcome.SHUTDOWN], 0)
