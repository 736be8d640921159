"""Gathers one range stream's sections into frames, by time stamp."""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter

from rangefeed.codecs import st1202
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.limits import Limits, check_limit
from rangefeed.codecs.st1002 import RangeKind, RangeSet
from rangefeed.codecs.st1002_section import Section
from rangefeed.pipeline.deferred import HEAVY_PIXELS, DeferredTask
from rangefeed.pipeline.frames import strips
from rangefeed.pipeline.frames.duplicates import DuplicateDetector, LoopDetector, Verdict
from rangefeed.pipeline.frames.measurement import AssembledFrame, FrameStep
from rangefeed.pipeline.frames.strip_layout import Pair, StripLayout
from rangefeed.pipeline.ingest.ingested import StreamId
from rangefeed.pipeline.options import Options

_MAX_OPEN_FRAMES = 16
_OVERTAKEN_BY = 4  # newer frames: the timeout of a file, which has no clock
_SEQUENTIAL_AFTER = 64  # frames, each sent after the one before was done
_RANGE_STEP, _SIGMA_STEP = attrgetter("range_step"), attrgetter("sigma_step")
_FINGERPRINT = attrgetter("number", "fingerprint")


@dataclass(frozen=True, slots=True)
class DroppedFrame(Fault):
    """A fault that cost a whole frame."""


@dataclass(slots=True)
class _OpenFrame:
    time_us: int
    kind: RangeKind
    from_sensor: bool | None
    grid: Pair
    transformation: st1202.Transformation | None = None
    has_bad_transformation: bool = False
    sections: dict[Pair, Section] = field(default_factory=dict)
    held_bytes: int = 0
    arrived: float = 0.0
    overtaken_by: int = 0
    saw_loss: bool = False  # bytes were lost where its sections would have been


def _fingerprints(sections: Iterable[Section]) -> set[Hashable]:
    return set(map(_FINGERPRINT, sections))


class Assembler:
    def __init__(self, stream: StreamId, options: Options, limits: Limits, is_live: bool) -> None:
        self.program: int | None = None
        self._stream = stream
        self._is_live = is_live
        self._sequential_frames = _SEQUENTIAL_AFTER
        self._limits = limits
        self._timeout_s = options.frame_timeout_s
        self._swap_plane_axes = options.swap_plane_axes
        self._open: dict[int, _OpenFrame] = {}
        self._history = DuplicateDetector()
        self._loop = LoopDetector(self._history)
        self._layout: StripLayout | None = None

    @property
    def held_bytes(self) -> int:
        return self._loop.held_bytes + sum(frame.held_bytes for frame in self._open.values())

    @property
    def open_times(self) -> Collection[int]:
        return self._open.keys()

    def add(
        self,
        range_set: RangeSet,
        size: int,
        now: float,
        after_break: bool = False,
        after_loss: bool = False,
    ) -> Iterator[FrameStep]:
        """Takes a set with sections, which came in a packet of `size` bytes."""
        for other in self._open.values():
            other.saw_loss |= after_loss
        frame = self._open.get(range_set.time_us)
        if frame is None:
            fault = self._check_history(range_set, now, after_break)
            is_repeat = fault is not None and fault.reason is Reason.DUPLICATE
            if looped := self._loop.sets_to_replay(range_set, size, is_repeat):
                yield from self.close_before(math.inf, now)
                self._history.reset()
                yield Fault(Reason.CLOCK_JUMP, f"range time went back to {looped[0][0].time_us}")
                for each in looped:
                    yield from self.add(*each, now)
                return
            if fault and fault.reason is not Reason.CLOCK_JUMP:
                if fault.reason is Reason.LATE:
                    self._sequential_frames = 0
                yield fault
                return
            if fault:
                yield from self.close_before(math.inf, now)
                self._history.reset(range_set.time_us)
                yield fault
            self._sequential_frames += 1
            yield from self._overtake(range_set.time_us, now)
            frame = _OpenFrame(
                range_set.time_us, range_set.kind, range_set.from_sensor, range_set.grid or (1, 1)
            )
            self._open[frame.time_us] = frame
        elif range_set.kind != frame.kind or range_set.grid not in (None, frame.grid):
            yield Fault(Reason.BAD_LAYOUT, f"the sets of frame {frame.time_us} disagree")
            return
        elif frame.overtaken_by:
            self._sequential_frames = 0

        frame.transformation = frame.transformation or range_set.transformation
        frame.has_bad_transformation |= range_set.has_bad_transformation
        frame.arrived, frame.overtaken_by = now, 0
        frame.saw_loss |= after_loss or bool(range_set.faults)
        had = len(frame.sections)
        for section in range_set.sections:
            frame.sections.setdefault(section.number, section)
        if repeats := had + len(range_set.sections) - len(frame.sections):
            yield Fault(Reason.DUPLICATE, f"sections of frame {frame.time_us} came twice", repeats)
        frame.held_bytes += size * (len(frame.sections) > had)
        if len(frame.sections) >= frame.grid[0] * frame.grid[1]:
            for older in list(self._open.values()):
                if older.time_us < frame.time_us and self._cannot_complete(older):
                    yield from self._close(older, now)
            yield from self._close(frame, now)
        elif len(self._open) > _MAX_OPEN_FRAMES:
            yield from self._close(next(iter(self._open.values())), now)

    def expire(self, now: float) -> Iterator[FrameStep]:
        for frame in list(self._open.values()):
            if now - frame.arrived >= self._timeout_s:
                yield from self._close(frame, now)

    def finish(self, now: float) -> Iterator[FrameStep]:
        self._loop.reset()
        return self.close_before(math.inf, now)

    def close_before(self, time_us: float, now: float) -> Iterator[FrameStep]:
        for older_us in sorted(self._open):
            if older_us < time_us:
                yield from self._close(self._open[older_us], now)

    def _cannot_complete(self, overtaken: _OpenFrame) -> bool:
        """A sender that sends one frame at a time does not come back to what the link lost.

        A file gains nothing by giving up early, as its frames are sorted afterwards.
        """
        return self._is_live and overtaken.saw_loss and self._sequential_frames >= _SEQUENTIAL_AFTER

    def _check_history(self, range_set: RangeSet, now: float, after_break: bool) -> Fault | None:
        time_us, count = range_set.time_us, len(range_set.sections)
        verdict = self._history.classify(
            time_us, _fingerprints(range_set.sections), now, after_break
        )
        if verdict is Verdict.CLOCK_JUMP:
            return Fault(Reason.CLOCK_JUMP, f"range time went back to {time_us}")
        if verdict is Verdict.DUPLICATE:
            return Fault(Reason.DUPLICATE, f"sections of frame {time_us} came twice", count)
        across, down = range_set.grid or (1, 1)
        if verdict is Verdict.OTHER_DATA and count < across * down:
            return Fault(Reason.LATE, f"sections of frame {time_us} came after it closed", count)
        return None

    def _overtake(self, time_us: int, now: float) -> Iterator[FrameStep]:
        for frame in list(self._open.values()):
            frame.overtaken_by += 1
            long_ago = abs(time_us - frame.time_us) > self._timeout_s * 1e6
            # One newer frame may have begun only because datagrams changed places.
            is_lost = frame.overtaken_by > 1 and self._cannot_complete(frame)
            if is_lost or (long_ago and frame.overtaken_by >= _OVERTAKEN_BY):
                yield from self._close(frame, now)

    def _close(self, frame: _OpenFrame, now: float) -> Iterator[FrameStep]:
        del self._open[frame.time_us]
        self._history.record(frame.time_us, _fingerprints(frame.sections.values()), now)
        shapes = {number: section.shape for number, section in frame.sections.items()}
        layout = StripLayout(frame.grid, shapes).merged_with(self._layout)
        tally = f"frame {frame.time_us} has {len(shapes)} of {layout.count} sections"
        if len(shapes) > layout.count:
            yield DroppedFrame(Reason.BAD_LAYOUT, tally)
        elif not layout.is_whole:
            self._layout = layout
            yield DroppedFrame(Reason.INCOMPLETE, f"{tally}, and the others' sizes are unknown")
        else:
            try:
                (rows, columns), _ = layout.placement
                check_limit("pixels in a frame", rows * columns, self._limits.pixels)
            except DecodeError as error:
                yield DroppedFrame(error.fault.reason, f"frame {frame.time_us}: {error}")
                return
            self._layout = layout
            assembled = self._assemble(frame, layout)
            if rows * columns > HEAVY_PIXELS:
                yield assembled.images
            if assembled.missing_sections:
                yield Fault(Reason.INCOMPLETE, f"{tally}; the gaps are NaN")
            yield assembled

    def _assemble(self, frame: _OpenFrame, layout: StripLayout) -> AssembledFrame:
        shape, spans = layout.placement
        sections = frame.sections.values()
        placed = [(span, frame.sections.get(number)) for number, span in spans.items()]
        has_sigma = any(section.has_sigma for section in sections)
        how = (shape, layout.is_vertical, has_sigma, self._swap_plane_axes)
        return AssembledFrame(
            *(self._stream, self.program, frame.time_us, frame.kind, frame.from_sensor),
            frame.arrived,
            max(frame.held_bytes, shape[0] * shape[1] * (8 if has_sigma else 4)),
            DeferredTask(partial(strips.render, placed, *how)),
            layout.count,
            (
                strips.finest_step(map(_RANGE_STEP, sections)),
                strips.finest_step(map(_SIGMA_STEP, sections)),
            ),
            tuple([place for place, (_, section) in enumerate(placed, 1) if section is None]),
            frame.transformation,
            frame.has_bad_transformation,
        )
