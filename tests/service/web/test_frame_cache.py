"""The frame cache: its shared budget, eviction and expiry."""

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
    """Returns a source's history, and a function that adds a frame and returns its queue."""
    observers = []
    source = SimpleNamespace(add_observer=observers.append, remove_observer=observers.remove)
    source_history = SourceHistory(source, cache)

    def add(index):
        image = replace(FRAME.image, time_us=time_of(index))
        content = replace(FRAME.content, arrived=index / 10)
        observers[0](replace(FRAME, image=image, content=content))
        return source_history.streams[FRAME.content.stream].queue

    return source_history, add


def test_a_fast_source_takes_no_frame_from_a_slow_one_and_one_in_use_has_more():
    cache = FrameCache(20 * SIZE)
    slow, fast, used = (source_on(cache)[1] for _ in range(3))
    only = slow(0)
    used(0).mark_used()
    for index in range(1, 100):
        queues = (only, fast(index), used(index))
        assert cache.bytes <= 20 * SIZE
    assert [len(queue.frames) for queue in queues] == [1, 2, 17]


def test_a_frame_in_two_queues_counts_once_and_outlives_the_first():
    cache, paused = FrameCache(2 * SIZE), CacheQueue()
    source_history, add = source_on(cache)
    (cached,) = add(0).frames
    cache.put(paused, cached)
    assert cache.bytes == SIZE
    for index in range(1, 5):
        add(index)
    source_history.close()
    assert (cache.get(cached.id), cache.bytes) == (cached, SIZE)
    cache.clear(paused)
    assert (cache.get(cached.id), cache.bytes) == (None, 0)


def test_old_frames_expire_but_the_last_stays(monkeypatch):
    source_history, add = source_on(FrameCache(10**9))
    for index in range(0, 201, 10):
        queue = add(index)
    for now, count in [(20, 16), (1000, 1)]:
        monkeypatch.setattr(history, "time", SimpleNamespace(monotonic=lambda now=now: now))
        source_history.expire()
        assert (len(queue.frames), queue.frames[-1].frame.image.time_us) == (count, time_of(200))
