from rangefeed.service.mqtt.outbox import Message, Outbox, Outcome


def message(source, label, size=744, retain=False):
    return Message(source, label, f"{source}/topic", bytes(size), retain)


def filled(max_bytes, *messages):
    outcomes = []
    outbox = Outbox(max_bytes, lambda settled, outcome: outcomes.append((settled.product, outcome)))
    for each in messages:
        outbox.put(each)
    return outbox, outcomes


def emptied(outbox):
    return [outbox.take().product for _ in iter(lambda: bool(outbox), False)]


def test_the_greediest_source_loses_its_oldest():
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
    outbox.give_back(in_flight)
    assert (emptied(outbox), outbox.messages, len(outcomes)) == (["3"], 1, 2)


def test_a_message_larger_than_the_outbox_pushes_nothing_out():
    outbox, outcomes = filled(2000, message("a", "small"), message("a", "huge", 5000))
    assert (outcomes, emptied(outbox)) == ([("huge", Outcome.TOO_LARGE)], ["small"])
