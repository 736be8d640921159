"""The budget that all held frames share."""

from dataclasses import replace
from types import SimpleNamespace

from rangefeed.pipeline.events import Frame
from rangefeed.service.web import history
from rangefeed.service.web.frame_cache import CacheQueue, FrameCache
from rangefeed.service.web.history import SourceHistory
from tests.support.streams import frame_sets, run, time_of

(FRAME,) = run(frame_sets(0)).of(Frame)
SIZE = FrameCache(0).wrap(None, FRAME).size


def source_on(cache):
    """Its shelf, and a function that gives it a frame."""
    observers = []
    source = SimpleNamespace(add_observer=observers.append, remove_observer=observers.remove)
    kept = SourceHistory(source, cache)

    def add(index):
        image = replace(FRAME.image, time_us=time_of(index))
        content = replace(FRAME.content, arrived=index / 10)
        observers[0](replace(FRAME, image=image, content=content))
        return kept.streams[FRAME.content.stream].queue

    return kept, add


def test_a_fast_source_takes_no_frame_from_a_slow_one_and_one_in_use_has_more():
    cache = FrameCache(20 * SIZE)
    slow, fast, used = (source_on(cache)[1] for _ in range(3))
    only = slow(0)
    used(0).mark_used()
    for index in range(1, 100):
        queues = (only, fast(index), used(index))
        assert cache.bytes <= 20 * SIZE
    assert [len(queue.frames) for queue in queues] == [1, 2, 17]


def test_a_frame_on_two_shelves_counts_once_and_outlives_the_first():
    cache, aside = FrameCache(2 * SIZE), CacheQueue()
    kept, add = source_on(cache)
    (cached,) = add(0).frames
    cache.put(aside, cached)
    assert cache.bytes == SIZE
    for index in range(1, 5):
        add(index)
    kept.close()
    assert (cache.get(cached.id), cache.bytes) == (cached, SIZE)
    cache.clear(aside)
    assert (cache.get(cached.id), cache.bytes) == (None, 0)


def test_old_frames_go_but_the_last_stays(monkeypatch):
    kept, add = source_on(FrameCache(10**9))
    for index in range(0, 201, 10):
        queue = add(index)
    for now, count in [(20, 16), (1000, 1)]:
        monkeypatch.setattr(history, "time", SimpleNamespace(monotonic=lambda now=now: now))
        kept.expire()
        assert (len(queue.frames), queue.frames[-1].frame.image.time_us) == (count, time_of(200))
