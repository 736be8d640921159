"""Finds the range frame that belongs with a key frame, whichever of the two comes first."""

from collections import deque
from typing import NamedTuple

from rangefeed.pipeline.ingest.ingested import KeyFrame
from rangefeed.service.web.sampling import DisplayFrame

_MAX_SAMPLES, _MAX_KEYS, _MAX_KEY_BYTES = 4, 32, 16 * 2**20


class KeyFramePair(NamedTuple):
    key: KeyFrame
    video_time_us: int
    display: DisplayFrame


class KeyFramePairer:
    def __init__(self, tolerance_us: int) -> None:
        self._tolerance_us = tolerance_us
        self._keys: deque[tuple[KeyFrame, int]] = deque(maxlen=_MAX_KEYS)
        self._displays: deque[DisplayFrame] = deque(maxlen=_MAX_SAMPLES)

    def add_key_frame(self, key: KeyFrame, time_us: int) -> KeyFramePair | None:
        self._keys.append((key, time_us))
        while sum(len(kept.data) for kept, _ in self._keys) > _MAX_KEY_BYTES:
            self._keys.popleft()
        return self._take_newest_pair()

    def add_range_frame(self, display: DisplayFrame) -> KeyFramePair | None:
        self._displays.append(display)
        return self._take_newest_pair()

    def _take_newest_pair(self) -> KeyFramePair | None:
        for index in reversed(range(len(self._keys))):
            if pair := self._pair(*self._keys[index]):
                for _ in range(index + 1):
                    self._keys.popleft()
                return pair
        return None

    def _pair(self, key: KeyFrame, time_us: int) -> KeyFramePair | None:
        matched = [(s.video, s) for s in self._displays if s.video and s.video.frame is key.frame]
        if matched:
            video, display = min(matched, key=lambda match: abs(match[0].offset_us))
            return KeyFramePair(key, video.time_us, display)
        # Range slower than the video may never fall on a key frame. The nearest then serves,
        # once it is certain that no nearer one is to come.
        if not self._displays or self._displays[-1].image.time_us < time_us:
            return None
        display = min(self._displays, key=lambda s: abs(s.image.time_us - time_us))
        is_near = abs(display.image.time_us - time_us) <= self._tolerance_us
        return KeyFramePair(key, time_us, display) if is_near else None
