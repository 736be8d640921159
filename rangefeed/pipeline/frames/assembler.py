"""Gathers the sections of one range stream into frames.

Sets come in, each with a time stamp and some sections. The sections of a frame share a time stamp,
and may come in any order, in one set or in many. The first opens a frame, which then holds its
sections undecoded until it is closed by one of these:

- Its last section comes: there are as many as the set states (tags 17 and 18).
- No set has come for it in `frame_timeout_s`.
- Four or more frames have begun since its latest set, and the last of them is over
  `frame_timeout_s` away by its time stamp. This is the only timeout of a file, which has no clock.
- On a live link, bytes were lost where its sections would have been, and a newer frame is complete
  or two have begun. This saves the wait, and is suspended for a while if the sender is seen to
  interleave its frames.
- There is a discontinuity, the stream ends, or too many frames or bytes are held.

A closed frame goes out as an `AssembledFrame`. If it lacks sections it goes out with NaN in their
place, provided that earlier frames showed their sizes. Otherwise it is dropped, as it is if its
sections do not form an image. Closed frames are remembered, so that a set which comes for one is
known as a duplicate, as late, or as the sign of a restart (see `duplicates.py`).
"""

import math
from collections.abc import Collection, Generator, Hashable, Iterable, Iterator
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
from rangefeed.pipeline.frames.strips import XY, StripLayout
from rangefeed.pipeline.ingest.ingested import StreamId
from rangefeed.pipeline.options import Options

_MAX_OPEN_FRAMES = 16
_OVERTAKEN_BY = 4  # later frames, before an open frame can time out by the stream's own time
_SEQUENTIAL_AFTER = 64  # frames with no interleaving, to show that a sender sends one at a time
_RANGE_STEP, _SIGMA_STEP = attrgetter("range_step"), attrgetter("sigma_step")
_FINGERPRINT = attrgetter("number", "fingerprint")


@dataclass(frozen=True, slots=True)
class DroppedFrame(Fault):
    """A fault that cost a whole frame, of which some sections had come."""


@dataclass(slots=True)
class _OpenFrame:
    """A frame that still waits for sections."""

    time_us: int
    kind: RangeKind
    from_sensor: bool | None
    grid: XY
    transformation: st1202.Transformation | None = None
    has_bad_transformation: bool = False
    sections: dict[XY, Section] = field(default_factory=dict)
    held_bytes: int = 0  # of the packets that its sections lie in
    arrived: float = 0.0  # when its latest set came
    overtaken_by: int = 0  # frames that have begun since then
    saw_loss: bool = False  # bytes were lost or unreadable where its sections would have been

    def add(self, range_set: RangeSet, size: int, now: float) -> int:
        """Takes a set's sections, and returns how many of them the frame already had."""
        self.transformation = self.transformation or range_set.transformation
        self.has_bad_transformation |= range_set.has_bad_transformation
        self.arrived, self.overtaken_by = now, 0
        had = len(self.sections)
        for section in range_set.sections:
            self.sections.setdefault(section.number, section)
        self.held_bytes += size * (len(self.sections) > had)
        return had + len(range_set.sections) - len(self.sections)


def _fingerprints(sections: Iterable[Section]) -> set[Hashable]:
    """Returns what identifies each section's content, for the detection of duplicates."""
    return set(map(_FINGERPRINT, sections))


class Assembler:
    """Holds one range stream's open frames, and decides when each is closed.

    Its methods are lazy, so consume each iterator in full. `now` is in seconds on any steady clock.
    """

    def __init__(self, stream: StreamId, options: Options, limits: Limits, is_live: bool) -> None:
        self.program: int | None = None
        self._stream = stream
        self._is_live = is_live
        self._sequential_frames = _SEQUENTIAL_AFTER  # assumed, until the sender shows otherwise
        self._limits = limits
        self._timeout_s = options.frame_timeout_s
        self._swap_plane_axes = options.swap_plane_axes
        self._open: dict[int, _OpenFrame] = {}  # by time stamp, in the order in which they began
        self._history = DuplicateDetector()
        self._loop = LoopDetector(self._history)
        self._layout: StripLayout | None = None  # the strips' sizes, from earlier frames

    @property
    def held_bytes(self) -> int:
        return self._loop.held_bytes + sum(frame.held_bytes for frame in self._open.values())

    @property
    def open_times(self) -> Collection[int]:
        """The time stamps of the frames that still wait for sections."""
        return self._open.keys()

    def add(
        self,
        range_set: RangeSet,
        size: int,
        now: float,
        after_break: bool = False,
        after_loss: bool = False,
    ) -> Iterator[FrameStep]:
        """Takes a set with sections, and yields the frames that it closes and any faults.

        `size` is that of the packet which the set keeps in memory. `after_break` says that a gap or
        a silence came before it, and `after_loss` that bytes were lost since the set before.
        """
        for other in self._open.values():
            other.saw_loss |= after_loss
        frame = self._open.get(range_set.time_us)
        if frame is None:
            frame = yield from self._begin(range_set, size, now, after_break)
            if frame is None:
                return
        elif range_set.kind != frame.kind or range_set.grid not in (None, frame.grid):
            yield Fault(Reason.BAD_LAYOUT, f"the sets of frame {frame.time_us} disagree")
            return
        elif frame.overtaken_by:  # the sender has come back to an earlier frame
            self._sequential_frames = 0

        frame.saw_loss |= after_loss or bool(range_set.faults)
        if repeats := frame.add(range_set, size, now):
            yield Fault(Reason.DUPLICATE, f"sections of frame {frame.time_us} came twice", repeats)
        if len(frame.sections) >= frame.grid[0] * frame.grid[1]:
            yield from self._close_complete(frame, now)
        elif len(self._open) > _MAX_OPEN_FRAMES:
            yield from self._close(next(iter(self._open.values())), now)

    def expire(self, now: float) -> Iterator[FrameStep]:
        """Closes the frames for which no set has come in `frame_timeout_s`."""
        for frame in list(self._open.values()):
            if now - frame.arrived >= self._timeout_s:
                yield from self._close(frame, now)

    def finish(self, now: float) -> Iterator[FrameStep]:
        """Closes every open frame, and lets go of all the bytes that are held."""
        self._loop.reset()
        return self.close_before(math.inf, now)

    def close_before(self, time_us: float, now: float) -> Iterator[FrameStep]:
        """Closes the frames that are older than `time_us`, the oldest first."""
        for older_us in sorted(self._open):
            if older_us < time_us:
                yield from self._close(self._open[older_us], now)

    def _begin(
        self, range_set: RangeSet, size: int, now: float, after_break: bool
    ) -> Generator[FrameStep, None, _OpenFrame | None]:
        """Opens a frame for a set that belongs to no open one, and returns it.

        Returns None if the set is dropped as a duplicate or as late, or has been replayed.
        """
        time_us, sections, grid = range_set.time_us, range_set.sections, range_set.grid or (1, 1)
        verdict = self._history.classify(time_us, _fingerprints(sections), now, after_break)
        if replay := self._loop.sets_to_replay(range_set, size, verdict is Verdict.DUPLICATE):
            yield from self.close_before(math.inf, now)
            self._history.reset()
            yield Fault(Reason.CLOCK_JUMP, f"range time went back to {replay[0][0].time_us}")
            for each in replay:
                yield from self.add(*each, now)
            return None
        if verdict is Verdict.DUPLICATE:
            yield Fault(Reason.DUPLICATE, f"sections of frame {time_us} came twice", len(sections))
            return None
        # Part of a frame under a closed time stamp is late. A whole one is a new image, from a
        # sender whose clock is stuck.
        if verdict is Verdict.OTHER_DATA and (count := len(sections)) < math.prod(grid):
            self._sequential_frames = 0
            yield Fault(Reason.LATE, f"sections of frame {time_us} came after it closed", count)
            return None
        if verdict is Verdict.CLOCK_JUMP:
            yield from self.close_before(math.inf, now)
            self._history.reset(time_us)  # again, since closing those frames has recorded them
            yield Fault(Reason.CLOCK_JUMP, f"range time went back to {time_us}")
        self._sequential_frames += 1
        yield from self._overtake(time_us, now)
        self._open[time_us] = _OpenFrame(time_us, range_set.kind, range_set.from_sensor, grid)
        return self._open[time_us]

    def _cannot_complete(self, overtaken: _OpenFrame) -> bool:
        """Whether a frame that a later one has overtaken can be given up before its timeout.

        It can if it saw a loss and the sender sends one frame at a time, since such a sender does
        not come back to it. A file gains nothing by that, as its frames are sorted afterwards.
        """
        return self._is_live and overtaken.saw_loss and self._sequential_frames >= _SEQUENTIAL_AFTER

    def _overtake(self, time_us: int, now: float) -> Iterator[FrameStep]:
        """Notes that a frame has begun, and closes the open ones that are now too far behind."""
        for frame in list(self._open.values()):
            frame.overtaken_by += 1
            long_ago = abs(time_us - frame.time_us) > self._timeout_s * 1e6
            # A single later frame proves nothing: datagrams may only have changed places.
            is_lost = frame.overtaken_by > 1 and self._cannot_complete(frame)
            if is_lost or (long_ago and frame.overtaken_by >= _OVERTAKEN_BY):
                yield from self._close(frame, now)

    def _close_complete(self, frame: _OpenFrame, now: float) -> Iterator[FrameStep]:
        """Closes a complete frame. Older ones that cannot be completed go first, to keep order."""
        for older in list(self._open.values()):
            if older.time_us < frame.time_us and self._cannot_complete(older):
                yield from self._close(older, now)
        yield from self._close(frame, now)

    def _close(self, frame: _OpenFrame, now: float) -> Iterator[FrameStep]:
        """Ends a frame's wait, and yields the frame or the reason for which it is dropped."""
        del self._open[frame.time_us]
        self._history.record(frame.time_us, _fingerprints(frame.sections.values()), now)
        shapes = {number: section.shape for number, section in frame.sections.items()}
        layout = StripLayout(frame.grid, shapes).merged_with(self._layout)
        tally = f"frame {frame.time_us} has {len(shapes)} of {layout.count} sections"
        if len(shapes) > layout.count:
            yield DroppedFrame(Reason.BAD_LAYOUT, tally)
        elif not layout.is_whole:
            self._layout = layout  # later frames may show the rest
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
                yield assembled.images  # so that the caller may decode it in a thread
            if assembled.missing_sections:
                yield Fault(Reason.INCOMPLETE, f"{tally}; the gaps are NaN")
            yield assembled

    def _assemble(self, frame: _OpenFrame, layout: StripLayout) -> AssembledFrame:
        shape, spans = layout.placement
        sections = frame.sections.values()
        placed = [(span, frame.sections.get(number)) for number, span in spans.items()]
        has_sigma = any(section.has_sigma for section in sections)
        how = (shape, layout.is_vertical, has_sigma, self._swap_plane_axes)
        range_step = strips.finest_step(map(_RANGE_STEP, sections))
        sigma_step = strips.finest_step(map(_SIGMA_STEP, sections))
        return AssembledFrame(
            *(self._stream, self.program, frame.time_us, frame.kind, frame.from_sensor),
            frame.arrived,
            max(frame.held_bytes, shape[0] * shape[1] * (8 if has_sigma else 4)),  # as float32
            DeferredTask(partial(strips.render, placed, *how)),
            layout.count,
            (range_step, sigma_step),
            tuple([place for place, (_, section) in enumerate(placed, 1) if section is None]),
            frame.transformation,
            frame.has_bad_transformation,
        )
