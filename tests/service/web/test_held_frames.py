"""The budget that all held frames share."""

from dataclasses import replace
from types import SimpleNamespace

from rangefeed.pipeline.events import Frame
from rangefeed.service.web import history
from rangefeed.service.web.held_frames import CacheQueue, FrameCache
from rangefeed.service.web.history import SourceHistory
from tests.support.streams import frame_sets, run, time_of

(FRAME,) = run(frame_sets(0)).of(Frame)
SIZE = FrameCache(0).wrap(None, FRAME).size


def source_on(store):
    """Its shelf, and a function that gives it a frame."""
    observers = []
    source = SimpleNamespace(add_observer=observers.append, remove_observer=observers.remove)
    kept = SourceHistory(source, store)

    def add(index):
        image = replace(FRAME.image, time_us=time_of(index))
        content = replace(FRAME.content, arrived=index / 10)
        observers[0](replace(FRAME, image=image, content=content))
        return kept.streams[FRAME.content.stream].shelf

    return kept, add


def test_a_fast_source_takes_no_frame_from_a_slow_one_and_one_in_use_has_more():
    store = FrameCache(20 * SIZE)
    slow, fast, used = (source_on(store)[1] for _ in range(3))
    only = slow(0)
    used(0).want()
    for index in range(1, 100):
        shelves = (only, fast(index), used(index))
        assert store.bytes <= 20 * SIZE
    assert [len(shelf.frames) for shelf in shelves] == [1, 2, 17]


def test_a_frame_on_two_shelves_counts_once_and_outlives_the_first():
    store, aside = FrameCache(2 * SIZE), CacheQueue()
    kept, add = source_on(store)
    (held,) = add(0).frames
    store.put(aside, held)
    assert store.bytes == SIZE
    for index in range(1, 5):
        add(index)
    kept.close()
    assert (store.get(held.id), store.bytes) == (held, SIZE)
    store.clear(aside)
    assert (store.get(held.id), store.bytes) == (None, 0)


def test_old_frames_go_but_the_last_stays(monkeypatch):
    kept, add = source_on(FrameCache(10**9))
    for index in range(0, 201, 10):
        shelf = add(index)
    for now, count in [(20, 16), (1000, 1)]:
        monkeypatch.setattr(history, "time", SimpleNamespace(monotonic=lambda now=now: now))
        kept.expire()
        assert (len(shelf.frames), shelf.frames[-1].frame.image.time_us) == (count, time_of(200))
