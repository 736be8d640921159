import time

import pytest

from rangefeed.service.mqtt.outbox import Outbox, Outcome, OutgoingMessage


def message(source, label, size=744, retain=False):
    return OutgoingMessage(source, label, f"{source}/topic", bytes(size), retain)


def filled(max_bytes, *messages):
    outcomes = []
    outbox = Outbox(max_bytes, lambda settled, outcome: outcomes.append((settled.product, outcome)))
    for each in messages:
        outbox.put(each)
    return outbox, outcomes


def emptied(outbox):
    return [outbox.take().product for _ in iter(lambda: bool(outbox), False)]


def test_the_source_with_the_most_bytes_loses_its_oldest():
    outbox, outcomes = filled(
        3000, message("quiet", "q"), *(message("loud", f"l{n}") for n in range(4))
    )
    assert outcomes == [("l0", Outcome.OUTBOX_FULL), ("l1", Outcome.OUTBOX_FULL)]
    assert (outbox.bytes, emptied(outbox)) == (3000, ["q", "l2", "l3"])


def test_sources_take_turns():
    outbox, _ = filled(
        10**6, *(message(label[0], label) for label in ("a1", "a2", "a3", "b1", "b2"))
    )
    assert emptied(outbox) == ["a1", "b1", "a2", "b2", "a3"]


def test_only_the_latest_retained_message_waits():
    outbox, outcomes = filled(10**6, message("a", "1", retain=True))
    in_flight = outbox.take()
    outbox.put(message("a", "2", retain=True))
    outbox.put(message("a", "3", retain=True))
    outbox.requeue(in_flight)
    assert (emptied(outbox), outbox.messages, len(outcomes)) == (["3"], 1, 2)


def test_a_message_larger_than_the_outbox_pushes_nothing_out():
    outbox, outcomes = filled(2000, message("a", "small"), message("a", "huge", 5000))
    assert (outcomes, emptied(outbox)) == ([("huge", Outcome.TOO_LARGE)], ["small"])


def large(source, label, waited_s=0):
    return OutgoingMessage(
        source, label, f"{source}/range", bytes(20_000), queued_at=time.monotonic() - waited_s
    )


@pytest.mark.parametrize(("waited_s", "order"), [(0, "R1 R2 f1 f2"), (2, "R1 f1 f2 R2")])
def test_small_messages_pass_a_large_one_only_once_it_is_overdue(waited_s, order):
    ranges = [large("a", label, waited_s) for label in ("R1", "R2")]
    outbox, _ = filled(10**6, *ranges, message("a", "f1"), message("a", "f2"))
    assert emptied(outbox) == order.split()


def test_small_messages_neither_starve_large_ones_nor_pass_their_own_topic():
    ranges = [large("a", "R1", 2), large("a", "R2", 2), OutgoingMessage("a", "R3", "a/range", b"")]
    outbox, _ = filled(10**6, *ranges, *(message("a", "f") for _ in range(30)))
    order = emptied(outbox)
    assert order.index("R2") == 22 and order.index("R3") > 22


def test_large_messages_do_not_push_out_small_ones():
    outbox, _ = filled(50_000, message("a", "f"), *(large("a", f"R{n}") for n in range(4)))
    assert emptied(outbox) == ["f", "R2", "R3"]
