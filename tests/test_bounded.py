from rangefeed.bounded import BoundedDict


def filled(**options):
    table = BoundedDict(3, **options)
    table.update(a=1, b=2, c=3)
    return table


def test_a_new_key_evicts_the_oldest_however_it_is_added():
    table = filled()
    table["d"] = 4
    table.setdefault("e", 5)
    assert table.get_or_add("f", lambda: 6) == 6
    assert list(table) == ["d", "e", "f"]


def test_a_known_key_evicts_nothing():
    table = filled()
    table["a"] = 9
    assert table.get_or_add("b", lambda: 0) == 2
    assert table.make_room("c") is None
    assert table == {"a": 9, "b": 2, "c": 3}


def test_the_caller_gets_the_least_recently_used_entry_to_clean_up():
    table = filled()
    table.move_to_end("a")
    assert table.make_room("d") == ("b", 2)


def test_a_table_of_streams_keeps_the_first_ones_seen():
    table = filled(evicts_newest=True)
    table.update(d=4, e=5)
    assert list(table) == ["a", "b", "e"]
