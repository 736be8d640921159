"""Matches each range measurement to the video frame that is nearest in time.

Three clocks are involved. A measurement has a KLV time stamp, in microseconds. A video frame has a
PTS, which counts at 90 kHz from an arbitrary start, and may have an ST 0604 time stamp, which
should be on the KLV's clock. A frame takes its KLV time from the first of these that it has:

1. Its own ST 0604 stamp.
2. Its PTS, counted from a recent frame that had a stamp.
3. Its PTS, through a clock mapping: a KLV time stamp, paired with the PTS that it came with.

The mapping also checks the stamps. If the two give different times for one PTS, the stamps are on
another clock (GPS time against UTC, say). That difference is the skew. Frames are then timed by
the mapping alone, and each match carries the warning `video_clock`.

    ClockMapper     keeps one program's time pairs, and makes the mapping for a time.
    VideoTrack      keeps one PID's recent frames, and searches them.
    VideoTimeline   keeps a source's mappers and tracks, and follows the video across a change of
                    PID or a discontinuity.
    VideoMatcher    holds each measurement in a sync queue until no nearer frame can come, the
                    video has stopped, or the wait is over. Then it releases it, matched or not.

Only the frames' headers are kept. No picture is decoded.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.mpegts import pes
from rangefeed.geometry.projective import Shape
from rangefeed.pipeline.align.sync_queue import SyncQueue, SyncState
from rangefeed.pipeline.discontinuity import MAX_REORDER_US, StreamClock, is_continuous, went_back
from rangefeed.pipeline.frames.measurement import AssembledFrame, Measurement
from rangefeed.pipeline.ingest.ingested import VideoFrame
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

# Bounds on what is kept.
_MAX_PAIRS = 2048  # of poses, and as many of range sets: a minute at 30 a second
_MAX_FRAMES = 4096  # a minute at 60 a second
_MAX_TRACKS, _MAX_PROGRAMS, _MAX_FORMER_TRACKS = 16, 16, 4

# The clock mapping.
_MAX_MUX_OFFSET_US = 60_000_000  # no muxer puts a frame further from its metadata
_WINDOW_US = 2_000_000  # the pairs this near a time, either way, make its mapping
_CLOSE_US = 100_000  # a pair at most this much older than a time ends the search for the nearest
_MAX_COMPARED = 16  # the pairs of a window that are sampled for their jitter
_STAMP_LASTS_FRAMES = 256  # some encoders stamp only key frames, which then time the others
_PTS_ROUNDING_US = 12  # one tick of the PTS, rounded up

# The largest skew that still counts as one clock, by what the mapping is made from. For poses with
# a PTS of their own it is `video_tolerance_s`, since more would match the wrong frame.
# A range set's PTS may mark when the frame was ready, not when it was measured. The limit stays
# under a second, so that an error of one leap second is detected.
_RANGE_SKEW_US = 900_000
# KLV without a usable PTS may be muxed seconds early or late. The limit stays under the 18 s
# between GPS time and UTC, so that a mix of the two is detected.
_NO_PTS_SKEW_US = 15_000_000

# When video counts as stopped.
_STOPPED_S = 1.0  # one PID has had no frame for this long, while another runs on
_VIDEO_GONE_S = 2.0  # a live source has had none for this long, so nothing waits for it
_VIDEO_GONE_US = 15_000_000  # the same in a file: this much range data with no frame among it
_LONGEST_WAIT_S = 10  # the most that `video_wait_s` may be set to

Program = int | None  # an MPEG-TS program number, or None for a PID that is in no PMT
Content = TypeVar("Content", bound=Measurement, covariant=True)


class VideoMatch(NamedTuple):
    """The video frame that was found for a measurement."""

    source: str  # the source that carries the video
    frame: VideoFrame
    time_us: int  # the frame's time, on the KLV's clock
    offset_us: int  # that minus the measurement's time
    time_from: Literal["st0604", "pts"]
    warnings: QualityWarnings = ()


class VideoSearch(NamedTuple):
    """The best match among the frames so far, and whether it is worth waiting for more."""

    match: VideoMatch | None
    is_final: bool  # no frame that is yet to come can be nearer
    # How far past the measurement's time the video has come; negative while it is behind. None if
    # the two cannot be compared, as after a discontinuity in one of them.
    lead_us: int | None = None


_NOT_COMPARABLE = VideoSearch(None, is_final=False)


@dataclass(slots=True, eq=False)
class Matched(Generic[Content]):
    """A measurement with its video frame. Once it is located, it is a `Frame` or a `Point`."""

    content: Content
    video: VideoMatch | None
    parent_shape: Shape | None  # the video's size: the parent image of an ST 1202 transformation


# From PTS to KLV time


def _microseconds(from_pts: int, to_pts: int) -> int:
    """Returns the signed time from one PTS to another, across the counter's wrap."""
    return round(pes.ticks_between(from_pts, to_pts) * 1e6 / pes.CLOCK_HZ)


class TimePair(NamedTuple):
    """A time stamp and the PTS that it came with: one instant, read on both clocks."""

    time_us: int
    pts: int
    is_pose: bool  # a pose is stamped with its video frame's time; a range set may not be
    has_own_pts: bool = False  # otherwise `pts` is the DTS of the frame muxed before it

    def time_at(self, pts: int) -> int:
        """Converts another PTS to a time, taking both clocks to run at their nominal rates."""
        return self.time_us + _microseconds(self.pts, pts)


@dataclass(slots=True)
class ClockMapping:
    """The pair that converts PTS to KLV time near one time, and the skew that it can explain."""

    pair: TimePair
    max_skew_us: int
    # Gives a wider limit, from the pairs' jitter. It is slow to work out, and seldom needed.
    widen: Callable[[], int] | None = None

    def allows(self, skew_us: int) -> bool:
        """Whether a skew is small enough to be the mapping's own error."""
        if abs(skew_us) > self.max_skew_us and self.widen:
            self.max_skew_us, self.widen = max(self.max_skew_us, self.widen()), None
        return abs(skew_us) <= self.max_skew_us


class ClockMapper:
    """Keeps the recent time pairs of one program, and makes a clock mapping for any time."""

    def __init__(self, first: TimePair) -> None:
        self.latest = first
        self._poses: deque[TimePair] = deque(maxlen=_MAX_PAIRS)
        self._ranges: deque[TimePair] = deque(maxlen=_MAX_PAIRS)
        # The last mapping, and its arguments: a waiting frame asks again at every packet.
        self._cache_key: tuple[int, int, bool] | None = None
        self._cached = ClockMapping(first, 0)

    def add(self, pair: TimePair) -> None:
        """Records a pair. Of several sets in a row with one time stamp, the first counts."""
        self.latest = pair
        pairs = self._poses if pair.is_pose else self._ranges
        if not pairs or pairs[-1].time_us != pair.time_us:
            pairs.append(pair)
            if self._cache_key and not self._is_irrelevant(pair, self._cache_key[0]):
                self._cache_key = None

    def mapping(self, time_us: int, tolerance_us: int, shares_pts: bool) -> ClockMapping:
        """Returns the mapping that holds near a time.

        `shares_pts` is false if the video is not in the program that these pairs came from, since
        its PTS may then start anywhere.
        """
        if self._cache_key != (key := (time_us, tolerance_us, shares_pts)):
            self._cache_key, self._cached = key, self._make_mapping(*key)
        return self._cached

    def _is_irrelevant(self, new: TimePair, time_us: int) -> bool:
        """Whether a new pair is too late to change the mapping that is cached for a time."""
        used = self._cached.pair
        is_settled = abs(used.time_us - time_us) <= _WINDOW_US and used.is_pose >= new.is_pose
        return is_settled and new.time_us - time_us > _WINDOW_US

    def _make_mapping(self, time_us: int, tolerance_us: int, shares_pts: bool) -> ClockMapping:
        """Makes a mapping from the poses' pairs, or the range sets' with no pose within 60 s."""
        pairs, nearest = self._poses, _nearest_pair(self._poses, time_us)
        if self._ranges and (not nearest or abs(nearest.time_us - time_us) > _MAX_MUX_OFFSET_US):
            pairs, nearest = self._ranges, _nearest_pair(self._ranges, time_us)
        assert nearest
        if not nearest.has_own_pts:
            # One packet may be muxed a frame or two from its time, so the median pair is used.
            residuals = _residuals(nearest, list(_window(pairs, time_us)))
            return ClockMapping(residuals[(len(residuals) - 1) // 2][1], _NO_PTS_SKEW_US)
        if not shares_pts:
            return ClockMapping(nearest, _NO_PTS_SKEW_US)

        def with_jitter() -> int:
            window = list(_window(pairs, time_us))
            if len(window) > 1 and window[0].pts == window[-1].pts:  # the PTS stands still
                return _NO_PTS_SKEW_US
            residuals = _residuals(nearest, window)
            return tolerance_us + residuals[-1][0] - residuals[0][0]

        max_skew_us = max(tolerance_us, 0 if nearest.is_pose else _RANGE_SKEW_US)
        return ClockMapping(nearest, max_skew_us, with_jitter)


def _window(pairs: deque[TimePair], time_us: int) -> Iterator[TimePair]:
    """Yields the latest unbroken run of pairs that are near a time, the newest first."""
    later = None
    for pair in reversed(pairs):
        if abs(pair.time_us - time_us) <= _WINDOW_US:
            if later and went_back(later.time_us - pair.time_us):
                return  # a recording that loops had the same times in the round before
            yield (later := pair)
        elif later:
            return


def _nearest_pair(pairs: deque[TimePair], time_us: int) -> TimePair | None:
    """Returns the pair nearest a time: from its window, or from all if that is empty."""
    near = []
    for pair in _window(pairs, time_us):
        near.append(pair)
        if 0 <= time_us - pair.time_us <= _CLOSE_US:
            break  # the rest are older still
    return min(near or reversed(pairs), key=lambda pair: abs(pair.time_us - time_us), default=None)


def _residuals(nearest: TimePair, window: list[TimePair]) -> list[tuple[int, TimePair]]:
    """Returns a sample of the window, as (its time minus what `nearest` predicts, pair), sorted.

    A pair that is off by more than reordering explains is across a discontinuity, and is left out.
    """
    compared = {nearest, *window[:: len(window) // _MAX_COMPARED + 1]}
    residuals = ((pair.time_us - nearest.time_at(pair.pts), pair) for pair in compared)
    return sorted(each for each in residuals if abs(each[0]) < MAX_REORDER_US)


# The frames of one PID


class _FrameClock(NamedTuple):
    """Gives frames a KLV time: from their ST 0604 stamps if those are trusted, or from a pair."""

    pair: TimePair | None
    uses_stamps: bool

    def time_of(self, frame: VideoFrame) -> int | None:
        if self.uses_stamps and frame.time_us is not None:
            return frame.time_us
        return None if self.pair is None or frame.pts is None else self.pair.time_at(frame.pts)


class VideoTrack:
    """Keeps the frames of one video PID since its last discontinuity, in decoding order."""

    def __init__(self, source: str, first: VideoFrame) -> None:
        self.latest = first
        self.last_arrival = 0.0  # of the latest frame, on the caller's clock
        self.last_stream_s = 0.0  # the same in stream time
        self.resumed_s = -math.inf  # the stream time at which it last came back after stopping
        self.is_unlisted = False  # a new PMT has dropped its PID
        self._source = source
        self._frames: deque[VideoFrame] = deque(maxlen=_MAX_FRAMES)
        self._count = 0  # of all its frames so far
        self._stamp: TimePair | None = None  # the latest ST 0604 stamp, with its frame's PTS
        self._stamp_count = 0  # `_count` when that came
        self._skew_us, self._skew_count = 0, 0  # the last skew found, and `_count` when it was new

    @property
    def is_skew_confirmed(self) -> bool:
        """Whether a frame has come since the skew was found.

        When a sender restarts, its new KLV may come before its new video, which looks like a skew.
        The next frame shows whether it is one.
        """
        return self._count > self._skew_count

    def is_continued_by(self, frame: VideoFrame) -> bool:
        """Whether a frame follows the latest one without a discontinuity in its DTS."""
        before, after = self.latest.decoding_ticks, frame.decoding_ticks
        if before is None or after is None:
            return True
        return is_continuous(_microseconds(before, after), _MAX_MUX_OFFSET_US)

    def add(self, frame: VideoFrame, now: float, stream_s: float) -> None:
        self._frames.append(frame)
        self.latest, self.last_arrival, self.last_stream_s = frame, now, stream_s
        self._count += 1
        if frame.time_us is not None and frame.pts is not None:
            self._stamp, self._stamp_count = TimePair(frame.time_us, frame.pts, True), self._count
        elif self._count - self._stamp_count >= _STAMP_LASTS_FRAMES:
            self._stamp = None

    def clock(self, mapping: ClockMapping | None) -> tuple[_FrameClock, int]:
        """Returns the way to time this track's frames, and the skew that decided it.

        The skew is ST 0604 time minus KLV time at one PTS. It is 0 if the mapping allows it, or
        if the two PTS are too far apart to be of one clock.
        """
        stamp, pair = self._stamp, mapping.pair if mapping else None
        if stamp and mapping:
            is_comparable = abs(_microseconds(mapping.pair.pts, stamp.pts)) <= _MAX_MUX_OFFSET_US
            skew_us = stamp.time_us - mapping.pair.time_at(stamp.pts)
            if is_comparable and not mapping.allows(skew_us):
                return _FrameClock(pair, uses_stamps=False), skew_us
        return _FrameClock(stamp or pair, uses_stamps=True), 0

    def search(self, time_us: int, mapping: ClockMapping | None, tolerance_us: int) -> VideoSearch:
        """Finds the frame nearest a KLV time, and warns if its stamp is on another clock."""
        clock, skew_us = self.clock(mapping)
        found = self._nearest_frame(time_us, clock, tolerance_us)
        if mapping is None or not skew_us:
            return found
        if not mapping.allows(skew_us - self._skew_us):
            self._skew_us, self._skew_count = skew_us, self._count
        if not self.is_skew_confirmed:
            found = found._replace(is_final=False)
        if (match := found.match) is None:
            return found
        if match.frame.time_us is not None:
            skew_us = match.frame.time_us - match.time_us
        if mapping.allows(skew_us):  # the clocks parted only after this frame
            return found
        way = "ahead of" if skew_us > 0 else "behind"
        detail = f"the video's ST 0604 times are {abs(skew_us) / 1e6:.3f} s {way} the KLV's"
        warning = QualityWarning(WarningCode.VIDEO_CLOCK, detail)
        return found._replace(match=match._replace(warnings=(warning,)))

    def _nearest_frame(self, time_us: int, clock: _FrameClock, tolerance_us: int) -> VideoSearch:
        """Searches from the newest frame back, for the nearest within the tolerance."""
        lead_us = self._lead_us(time_us, clock)
        if lead_us is None or abs(lead_us) > _MAX_MUX_OFFSET_US:
            return _NOT_COMPARABLE
        best: VideoMatch | None = None
        for frame in reversed(self._frames):
            if (shown_us := clock.time_of(frame)) is None:
                continue
            offset = shown_us - time_us
            if abs(offset) <= (abs(best.offset_us) - 1 if best else tolerance_us):
                is_stamp = clock.uses_stamps and frame.time_us is not None
                best = VideoMatch(
                    self._source, frame, shown_us, offset, "st0604" if is_stamp else "pts"
                )
            if abs(offset) <= _PTS_ROUNDING_US:  # none can be nearer
                return VideoSearch(best, True, lead_us)
            if offset < -tolerance_us - MAX_REORDER_US:  # B-frames are not reordered this far
                break
        if best is None and went_back(time_us - (clock.time_of(self._frames[0]) or 0)):
            return _NOT_COMPARABLE  # the KLV has gone back, and the video may be about to
        reach_us = abs(best.offset_us) if best else tolerance_us
        return VideoSearch(best, reach_us <= lead_us, lead_us)

    def _lead_us(self, time_us: int, clock: _FrameClock) -> int | None:
        """Returns how far past a time the video is complete.

        With B-frames, a frame that is yet to come may be shown before the latest one. But none
        is shown before it is decoded, so the video is complete up to the latest DTS.
        """
        frame = self.latest
        if (shown_us := clock.time_of(frame)) is None:
            return None
        if frame.pts is not None and frame.dts is not None:
            shown_us -= _microseconds(frame.dts, frame.pts)
        return shown_us - time_us


# The video of one source


class VideoTimeline:
    """Keeps a source's video tracks and clock mappers, and chooses among them.

    A measurement may be older than the running track, if the video has since moved to another PID
    or had a discontinuity. So the tracks that ran before are kept, and searched too.
    """

    def __init__(self, source: str, options: Options) -> None:
        # The timeline of `video_source`. If there is one, its tracks are used in place of ours.
        self.companion: VideoTimeline | None = None
        self._source, self._options = source, options
        self._tolerance_us = round(options.video_tolerance_s * 1e6)
        self._tracks = BoundedDict[int, VideoTrack](_MAX_TRACKS, evicts_newest=True)  # by PID
        # The tracks that a discontinuity ended, the latest first.
        self._former: deque[VideoTrack] = deque(maxlen=_MAX_FORMER_TRACKS)
        self._mappers = BoundedDict[Program, ClockMapper](_MAX_PROGRAMS, evicts_newest=True)
        self._clock = StreamClock()  # shows that a track has stopped, in a file, which has no `now`
        self._last_arrival = 0.0

    def add_video(self, frame: VideoFrame, now: float) -> None:
        """Adds a frame to its PID's track. A discontinuity starts a new track."""
        track = self._tracks.get(frame.pid)
        had_stopped = track and self._has_stopped(track)
        if track is None or not track.is_continued_by(frame):
            if track:
                self._former.appendleft(track)
            track = self._tracks[frame.pid] = VideoTrack(self._source, frame)
        if (ticks := frame.decoding_ticks) is not None:
            self._clock.advance(frame.pid, ticks / pes.CLOCK_HZ)
        self._last_arrival = now
        if had_stopped:
            track.resumed_s = self._clock.seconds
        track.add(frame, now, self._clock.seconds)
        for other in self._tracks.values():
            if other.latest.program == frame.program and frame.listed_pids:
                other.is_unlisted = other.latest.pid not in frame.listed_pids

    def add_time_pair(self, program: Program, pair: TimePair) -> None:
        self._mappers.get_or_add(program, lambda: ClockMapper(pair)).add(pair)

    def video(self, program: Program) -> VideoTrack | None:
        """Returns the track for a program's range data.

        That is the one that `video_pid` names. Without the option, a running track is preferred to
        a stopped one, and then one of the same program to any other.
        """
        owner = self.companion or self
        if self._options.video_pid is not None:
            return owner._tracks.get(self._options.video_pid)
        if len(owner._tracks) < 2:
            return next(iter(owner._tracks.values()), None)
        return min(
            owner._tracks.values(),
            key=lambda track: (owner._has_stopped(track), track.latest.program != program),
        )

    def video_shape(self, program: Program) -> Shape | None:
        """Returns the video's size: the option `video_size`, or else that of the latest frame."""
        track = self.video(program)
        return self._options.video_size or (track.latest.shape if track else None)

    def video_time(self, frame: VideoFrame) -> int | None:
        """Returns the KLV time of a frame that has just come."""
        if (track := (self.companion or self)._tracks.get(frame.pid)) is None:
            return frame.time_us
        clock, _ = track.clock(self._mapping(frame, frame.program))
        return clock.time_of(frame)

    def search_video(self, time_us: int, program: Program) -> VideoSearch:
        """Finds the frame nearest a KLV time, in the running track and in those before it."""
        if (running := self.video(program)) is None:
            return _NOT_COMPARABLE
        found = self._search(running, time_us, program)
        for track in (self.companion or self)._predecessors(running, program):
            if self._options.video_pid not in (None, track.latest.pid):
                continue
            match = self._search(track, time_us, program).match
            # If this track showed no skew while it ran, a skew now comes from comparing a
            # restarted sender's new KLV with its old video.
            if match is None or (match.warnings and not track.is_skew_confirmed):
                continue
            if found.match is None or _match_cost(match) < _match_cost(found.match):
                # The running track is worth waiting for only if it is about to reach the time.
                is_far = found.lead_us is None or found.lead_us < -_STOPPED_S * 1e6
                found = VideoSearch(match, found.is_final or is_far, found.lead_us)
        return found

    def _predecessors(self, running: VideoTrack, program: Program) -> Iterator[VideoTrack]:
        """Yields the tracks that had the video before it came to this PID or this time base."""
        # If the video has only just come back to this PID, the one that it left does not yet
        # count as stopped.
        has_just_resumed = self._clock.seconds - running.resumed_s <= 2 * _STOPPED_S
        others = (t for t in self._tracks.values() if t is not running)
        stopped = (t for t in others if has_just_resumed or self._has_stopped(t))
        programs = (program, running.latest.program, None)
        return (t for t in (*stopped, *self._former) if t.latest.program in programs)

    def _has_stopped(self, track: VideoTrack) -> bool:
        """Whether a track has left the PMT, or has been silent while other video ran on."""
        silent_s = max(
            self._last_arrival - track.last_arrival, self._clock.seconds - track.last_stream_s
        )
        return track.is_unlisted or silent_s > _STOPPED_S

    def _search(self, track: VideoTrack, time_us: int, program: Program) -> VideoSearch:
        mapping = self._mapping(track.latest, program, time_us)
        return track.search(time_us, mapping, self._tolerance_us)

    def _mapping(
        self, frame: VideoFrame, program: Program, time_us: int | None = None
    ) -> ClockMapping | None:
        """Returns the mapping for a frame's PTS near a time, by default the latest.

        It comes from the KLV in the video's own program. If that has none, the range data's
        `program` is used, since the two may well share a clock.
        """
        of_video = (self.companion or self)._mappers.get(frame.program)
        if (mapper := of_video or self._mappers.get(program)) is None:
            return None
        time_us = mapper.latest.time_us if time_us is None else time_us
        return mapper.mapping(time_us, self._tolerance_us, shares_pts=of_video is not None)


def _match_cost(match: VideoMatch) -> tuple[bool, int]:
    """Ranks matches: one without a warning is better, and then the nearer."""
    return bool(match.warnings), abs(match.offset_us)


# The stage


class VideoMatcher:
    """Holds measurements until their video frames are known, and releases them in order.

    `video_is_declared` says whether a PMT lists video, which makes it worth a short first wait.
    """

    def __init__(
        self,
        options: Options,
        timeline: VideoTimeline,
        video_is_declared: Callable[[], bool],
        is_recording: bool,
    ) -> None:
        self._options, self._timeline = options, timeline
        self._video_is_declared, self._is_recording = video_is_declared, is_recording
        # In a file, the video's silence is measured by the range data's time stamps.
        self._latest_us = 0  # of the latest measurement
        self._last_frame: VideoFrame | None = None  # the latest frame, as of that measurement
        self._last_frame_us = 0  # of the first measurement after that frame
        self._head_search: VideoSearch | None = None  # saves `release` from searching twice
        # Latency does not matter in a file, so there the video may lag as far as any muxer lets it.
        if is_recording:
            self._waiting = SyncQueue(self._video_state, math.inf, _MAX_MUX_OFFSET_US / 1e6)
        else:
            self._waiting = SyncQueue(self._video_state, options.video_wait_s)

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting.queue)

    def add(self, measurement: Measurement, now: float) -> None:
        self._latest_us = measurement.time_us
        track = self._timeline.video(measurement.program)
        if track and track.latest is not self._last_frame:
            self._last_frame, self._last_frame_us = track.latest, self._latest_us
        self._waiting.add(measurement, self._latest_us, now, measurement.size)

    def release(self, now: float, everything: bool = False) -> Iterator[Matched[Any] | Fault]:
        """Yields the measurements whose wait is over, or all of them.

        A range frame that has no match, though there is video, comes after a fault that says so.
        """
        timeline, self._head_search = self._timeline, None
        for measurement in self._waiting.release(now, everything):
            time_us, program = measurement.time_us, measurement.program
            search = self._head_search or timeline.search_video(time_us, program)
            self._head_search, video = None, search.match
            has_video = timeline.video(program) or timeline.companion
            if video is None and has_video and isinstance(measurement, AssembledFrame):
                advice = "" if everything else self._advice(measurement, search, now)
                yield Fault(Reason.NO_VIDEO_MATCH, f"frame {time_us} has no video frame{advice}")
            shape = self._options.video_size or (video and video.frame.shape)
            yield Matched(measurement, video, shape or timeline.video_shape(program))

    def _video_state(self, measurement: Measurement, now: float) -> SyncState:
        """Says whether a measurement should go on waiting for video."""
        timeline, program = self._timeline, measurement.program
        if (track := timeline.video(program)) is None:
            is_expected = timeline.companion or self._video_is_declared()
            return SyncState.ABSENT if is_expected else SyncState.READY
        if self._is_gone(track, now):
            return SyncState.READY
        self._head_search = search = timeline.search_video(measurement.time_us, program)
        # If the two cannot be compared, the KLV's clock may have jumped. Later video shows whether
        # the video's has jumped too, and there is no point in waiting beyond that.
        if self._is_recording:
            has_later_video = self._last_frame_us - measurement.time_us > _VIDEO_GONE_US
        else:
            has_later_video = track.last_arrival > measurement.arrived
        is_ready = search.is_final or (search.lead_us is None and has_later_video)
        return SyncState.READY if is_ready else SyncState.PENDING

    def _is_gone(self, track: VideoTrack, now: float) -> bool:
        """Whether the video has been silent for so long that nothing should wait for it."""
        if not self._is_recording:
            return now - track.last_arrival > _VIDEO_GONE_S
        silent_us = self._latest_us - self._last_frame_us
        return track.latest is self._last_frame and silent_us > _VIDEO_GONE_US

    def _advice(self, measurement: Measurement, search: VideoSearch, now: float) -> str:
        """Returns what to add to the fault, if the video is running but lags behind the frame."""
        track = self._timeline.video(measurement.program)
        if not track or self._is_gone(track, now) or search.lead_us is None or search.lead_us >= 0:
            return ""
        waited_s = now - measurement.arrived
        lag_s = waited_s - search.lead_us / 1e6
        cause = f": the KLV is {lag_s:.1f} s ahead of the video"
        if self._is_recording or waited_s < self._options.video_wait_s:
            return f"{cause}, and no more frames can be held"
        if lag_s >= _LONGEST_WAIT_S:
            return f"{cause}, more than video_wait_s can cover, so delay it at the sender"
        return f"{cause}, so set video_wait_s = {min(math.ceil(lag_s + 0.5), _LONGEST_WAIT_S)}"
