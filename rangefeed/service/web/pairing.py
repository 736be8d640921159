"""Finds the range frame that belongs with a key frame, whichever of the two comes first."""

from collections import deque
from typing import NamedTuple

from rangefeed.pipeline.ingest.ingested import KeyFrame
from rangefeed.service.web.sampling import DisplayFrame

_MAX_SAMPLES, _MAX_KEYS, _MAX_KEY_BYTES = 4, 32, 16 * 2**20


class Pair(NamedTuple):
    key: KeyFrame
    video_time_us: int
    sample: DisplayFrame


class Pairing:
    def __init__(self, tolerance_us: int) -> None:
        self._tolerance_us = tolerance_us
        self._keys: deque[tuple[KeyFrame, int]] = deque(maxlen=_MAX_KEYS)
        self._samples: deque[DisplayFrame] = deque(maxlen=_MAX_SAMPLES)

    def add_key(self, key: KeyFrame, time_us: int) -> Pair | None:
        self._keys.append((key, time_us))
        while sum(len(kept.data) for kept, _ in self._keys) > _MAX_KEY_BYTES:
            self._keys.popleft()
        return self._take_newest_pair()

    def add_sample(self, sample: DisplayFrame) -> Pair | None:
        self._samples.append(sample)
        return self._take_newest_pair()

    def _take_newest_pair(self) -> Pair | None:
        for index in reversed(range(len(self._keys))):
            if pair := self._pair(*self._keys[index]):
                for _ in range(index + 1):
                    self._keys.popleft()
                return pair
        return None

    def _pair(self, key: KeyFrame, time_us: int) -> Pair | None:
        matched = [(s.video, s) for s in self._samples if s.video and s.video.frame is key.frame]
        if matched:
            video, sample = min(matched, key=lambda match: abs(match[0].offset_us))
            return Pair(key, video.time_us, sample)
        # Range slower than the video may never fall on a key frame. The nearest then serves,
        # once it is certain that no nearer one is to come.
        if not self._samples or self._samples[-1].image.time_us < time_us:
            return None
        sample = min(self._samples, key=lambda s: abs(s.image.time_us - time_us))
        is_near = abs(sample.image.time_us - time_us) <= self._tolerance_us
        return Pair(key, time_us, sample) if is_near else None
