"""KLV time stamps beside their PTS: what dates video without ST 0604, and checks video with it.

Finds the video frame nearest in time to a range measurement.


A source's video tracks, and the KLV times that date their frames.


Ties each measurement to its video frame.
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

OTHER_CLOCK_US = 60_000_000  # no muxer puts a picture this far from its metadata
_REMEMBERED = 2048  # of each kind: a minute at 30 a second
_NEAR_US, _CLOSE_US = 2_000_000, 100_000
_COMPARED = 16  # of those near, to judge their jitter
# How far ST 0604 may differ from the KLV before it is on another clock. A pose with its own PTS
# is held to video_tolerance_s, as more would match the wrong picture.
_RANGE_SKEW_US = 900_000  # its PTS may be of when it was ready; but one leap second must show
_NO_PTS_SKEW_US = 15_000_000  # it may be muxed seconds early or late; but GPS time is 18 s off


class TimePair(NamedTuple):
    """A KLV time stamp and the PTS that it came with."""

    time_us: int
    pts: int
    is_pose: bool  # a pose is stamped with its video frame's time; a range frame may not be
    has_own_pts: bool = False  # otherwise `pts` is only its place among the pictures

    def time_at(self, pts: int) -> int:
        return self.time_us + microseconds(self.pts, pts)


@dataclass(slots=True)
class ClockMapping:
    pair: TimePair
    max_skew_us: int  # an ST 0604 time further than this from the anchor's is on another clock
    jitter_tolerance_us: Callable[[], int] | None = None  # slow to work out, and seldom needed

    def allows(self, skew_us: int) -> bool:
        if abs(skew_us) > self.max_skew_us and self.jitter_tolerance_us:
            self.max_skew_us, self.jitter_tolerance_us = (
                max(self.max_skew_us, self.jitter_tolerance_us()),
                None,
            )
        return abs(skew_us) <= self.max_skew_us


def microseconds(from_pts: int, to_pts: int) -> int:
    return round(pes.ticks_between(from_pts, to_pts) * 1e6 / pes.CLOCK_HZ)


class ClockMapper:
    """Those of one program."""

    def __init__(self, first: TimePair) -> None:
        self._poses: deque[TimePair] = deque(maxlen=_REMEMBERED)
        self._ranges: deque[TimePair] = deque(maxlen=_REMEMBERED)
        self.latest = first
        # A waiting frame asks again at every packet, and the answer seldom changes.
        self._asked: tuple[int, int, bool] | None = None
        self._answer = ClockMapping(first, 0)

    def add(self, pair: TimePair) -> None:
        self.latest = pair
        kind = self._poses if pair.is_pose else self._ranges
        if not kind or kind[-1].time_us != pair.time_us:
            kind.append(pair)
            if self._asked and not self._is_past(self._asked[0], pair):
                self._asked = None

    def mapping(self, time_us: int, tolerance_us: int, shares_pts: bool) -> ClockMapping:
        """`shares_pts` is false for video in another stream, whose PTS may start anywhere."""
        if self._asked != (asked := (time_us, tolerance_us, shares_pts)):
            self._asked, self._answer = asked, self._mapping(*asked)
        return self._answer

    def _is_past(self, time_us: int, new: TimePair) -> bool:
        """Whether the new anchor is too late to bear on the answer for this time."""
        known = self._answer.pair
        is_settled = abs(known.time_us - time_us) <= _NEAR_US and known.is_pose >= new.is_pose
        return is_settled and new.time_us - time_us > _NEAR_US

    def _mapping(self, time_us: int, tolerance_us: int, shares_pts: bool) -> ClockMapping:
        kind, nearest = self._poses, _nearest(self._poses, time_us)
        if self._ranges and (not nearest or abs(nearest.time_us - time_us) > OTHER_CLOCK_US):
            kind, nearest = self._ranges, _nearest(self._ranges, time_us)
        assert nearest
        if not nearest.has_own_pts:
            # A place among the pictures is off by a picture or two, and the median is not.
            steady = _residuals(nearest, list(_around(kind, time_us)))
            return ClockMapping(steady[(len(steady) - 1) // 2][1], _NO_PTS_SKEW_US)
        if not shares_pts:
            return ClockMapping(nearest, _NO_PTS_SKEW_US)

        def max_skew_us() -> int:
            near = list(_around(kind, time_us))
            if len(near) > 1 and near[0].pts == near[-1].pts:  # frozen
                return _NO_PTS_SKEW_US
            steady = _residuals(nearest, near)
            return tolerance_us + steady[-1][0] - steady[0][0]

        return ClockMapping(
            nearest, max(tolerance_us, 0 if nearest.is_pose else _RANGE_SKEW_US), max_skew_us
        )


def _residuals(nearest: TimePair, near: list[TimePair]) -> list[tuple[int, TimePair]]:
    """A sample of anchors, sorted, each after its error as judged by the nearest."""
    compared = {nearest, *near[:: len(near) // _COMPARED + 1]}
    errors = ((pair.time_us - nearest.time_at(pair.pts), pair) for pair in compared)
    return sorted(pair for pair in errors if abs(pair[0]) < MAX_REORDER_US)


def _nearest(pairs: deque[TimePair], time_us: int) -> TimePair | None:
    near = []
    for pair in _around(pairs, time_us):
        near.append(pair)
        if 0 <= time_us - pair.time_us <= _CLOSE_US:
            break  # the rest are older still
    return min(near or reversed(pairs), key=lambda each: abs(each.time_us - time_us), default=None)


def _around(pairs: deque[TimePair], time_us: int) -> Iterator[TimePair]:
    """The newest run of anchors near a time, newest first."""
    later = None
    for pair in reversed(pairs):
        if abs(pair.time_us - time_us) <= _NEAR_US:
            if later and went_back(later.time_us - pair.time_us):
                return  # of the round before, in a loop
            yield (later := pair)
        elif later:
            return


__all__ = ["TimePair", "VideoMatch", "VideoSearch", "VideoTrack"]

_REMEMBERED_FRAMES = 4096  # a minute at 60 a second
_STAMP_LASTS_FRAMES = 256  # some encoders stamp only key frames; those then date the others
_PTS_ROUNDING_US = 12


class VideoMatch(NamedTuple):
    source: str
    frame: VideoFrame
    time_us: int
    offset_us: int  # the video frame's time less the range's
    time_from: Literal["st0604", "pts"]
    warnings: QualityWarnings = ()


class VideoSearch(NamedTuple):
    match: VideoMatch | None
    is_final: bool  # no frame that is yet to come can be nearer
    lead_us: int | None = None  # how far past the time the video has come; None on another clock


class _Clock(NamedTuple):
    """One way to date pictures."""

    pair: TimePair | None
    uses_stamps: bool

    def time_of(self, frame: VideoFrame) -> int | None:
        if self.uses_stamps and frame.time_us is not None:
            return frame.time_us
        return None if self.pair is None or frame.pts is None else self.pair.time_at(frame.pts)


class VideoTrack:
    """The recent frames of one video PID, in the order they came, since its clock last jumped."""

    def __init__(self, source: str, first: VideoFrame) -> None:
        self.latest = first
        self.last_arrival = 0.0
        self.last_stream_s = 0.0
        self.is_unlisted = False  # a new PMT has dropped it
        self.resumed_s = -math.inf  # when it last came back after stopping
        self._source = source
        self._frames: deque[VideoFrame] = deque(maxlen=_REMEMBERED_FRAMES)
        self._count = 0
        self._stamp: TimePair | None = None
        self._stamp_count = 0
        self._skew_us, self._skew_count = 0, 0  # the clocks' last known difference, and since when

    @property
    def shape(self) -> Shape | None:
        return self.latest.shape

    def is_continued_by(self, frame: VideoFrame) -> bool:
        before, after = self.latest.decoding_ticks, frame.decoding_ticks
        if before is None or after is None:
            return True
        return is_continuous(microseconds(before, after), OTHER_CLOCK_US)

    def add(self, frame: VideoFrame, now: float, stream_s: float) -> None:
        self._frames.append(frame)
        self.latest, self.last_arrival, self.last_stream_s = frame, now, stream_s
        self._count += 1
        if frame.time_us is not None and frame.pts is not None:
            self._stamp, self._stamp_count = TimePair(frame.time_us, frame.pts, True), self._count
        elif self._count - self._stamp_count >= _STAMP_LASTS_FRAMES:
            self._stamp = None

    def time_of(self, frame: VideoFrame, mapping: ClockMapping | None) -> int | None:
        """On the KLV's clock, for a frame that has just come."""
        if mapping and self._skew(mapping):
            return _Clock(mapping.pair, uses_stamps=False).time_of(frame)
        return self._own_clock(mapping).time_of(frame)

    @property
    def is_skew_confirmed(self) -> bool:
        return self._count > self._skew_count

    def search(self, time_us: int, mapping: ClockMapping | None, tolerance_us: int) -> VideoSearch:
        if mapping is None or not (skew_us := self._skew(mapping)):
            return self._nearest(time_us, self._own_clock(mapping), tolerance_us)
        found = self._nearest(time_us, _Clock(mapping.pair, uses_stamps=False), tolerance_us)
        # When a sender restarts, its KLV may come before its video. The next picture shows that.
        if not mapping.allows(skew_us - self._skew_us):
            self._skew_us, self._skew_count = skew_us, self._count
        if not self.is_skew_confirmed:
            found = found._replace(is_final=False)
        if (match := found.match) is None:
            return found
        if match.frame.time_us is not None:
            skew_us = match.frame.time_us - match.time_us
        if mapping.allows(skew_us):  # the clocks parted only after this picture
            return found
        way = "ahead of" if skew_us > 0 else "behind"
        detail = f"the video's ST 0604 times are {abs(skew_us) / 1e6:.3f} s {way} the KLV's"
        return found._replace(
            match=match._replace(warnings=(QualityWarning(WarningCode.VIDEO_CLOCK, detail),))
        )

    def _own_clock(self, mapping: ClockMapping | None) -> _Clock:
        return _Clock(self._stamp or (mapping.pair if mapping else None), uses_stamps=True)

    def _skew(self, mapping: ClockMapping) -> int:
        """ST 0604 time less KLV time at one PTS; 0 if they agree, or if the PTS cannot tell."""
        stamp, pair = self._stamp, mapping.pair
        if stamp is None or abs(microseconds(pair.pts, stamp.pts)) > OTHER_CLOCK_US:
            return 0
        skew_us = stamp.time_us - pair.time_at(stamp.pts)
        return 0 if mapping.allows(skew_us) else skew_us

    def _nearest(self, time_us: int, clock: _Clock, tolerance_us: int) -> VideoSearch:
        lead_us = self._lead_us(time_us, clock)
        if lead_us is None or abs(lead_us) > OTHER_CLOCK_US:
            return VideoSearch(None, is_final=False)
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
            if abs(offset) <= _PTS_ROUNDING_US:
                return VideoSearch(best, True, lead_us)
            if offset < -tolerance_us - MAX_REORDER_US:
                break
        if best is None and went_back(time_us - (clock.time_of(self._frames[0]) or 0)):
            return VideoSearch(None, is_final=False)  # the video may be about to go back too
        reach = abs(best.offset_us) if best else tolerance_us
        return VideoSearch(best, reach <= lead_us, lead_us)

    def _lead_us(self, time_us: int, clock: _Clock) -> int | None:
        """How far past `time_us` every frame has come. With B-frames, only the DTS says that."""
        frame = self.latest
        if (shown_us := clock.time_of(frame)) is None:
            return None
        if frame.pts is not None and frame.dts is not None:
            shown_us -= microseconds(frame.dts, frame.pts)
        return shown_us - time_us


_STOPPED_S = 1.0  # without a picture, while another video runs on
_MAX_TRACKS, _MAX_PROGRAMS, _FORMER_TRACKS = 16, 16, 4

Program = int | None


class VideoTimeline:
    def __init__(self, source: str, options: Options) -> None:
        self.companion: VideoTimeline | None = None  # of the source that carries our video
        self._source = source
        self._options = options
        self._tolerance_us = round(options.video_tolerance_s * 1e6)
        self._tracks = BoundedDict[int, VideoTrack](_MAX_TRACKS, evicts_newest=True)
        self._former: deque[VideoTrack] = deque(maxlen=_FORMER_TRACKS)  # from before clock jumps
        self._mappers = BoundedDict[Program, ClockMapper](_MAX_PROGRAMS, evicts_newest=True)
        self._clock = StreamClock()  # a file has no other
        self._last_arrival = 0.0

    def add_video(self, frame: VideoFrame, now: float) -> None:
        track = self._tracks.get(frame.pid)
        has_stopped = track and self._has_stopped(track)
        if track and not track.is_continued_by(frame):
            self._former.appendleft(track)
            self._tracks[frame.pid] = VideoTrack(self._source, frame)
        if (ticks := frame.decoding_ticks) is not None:
            self._clock.advance(frame.pid, ticks / pes.CLOCK_HZ)
        self._last_arrival = now
        track = self._tracks.get_or_add(frame.pid, lambda: VideoTrack(self._source, frame))
        if has_stopped:
            track.resumed_s = self._clock.seconds
        track.add(frame, now, self._clock.seconds)
        for other in self._tracks.values():
            if other.latest.program == frame.program and frame.listed_pids:
                other.is_unlisted = other.latest.pid not in frame.listed_pids

    def add_time_pair(self, program: Program, pair: TimePair) -> None:
        self._mappers.get_or_add(program, lambda: ClockMapper(pair)).add(pair)

    def video(self, program: Program) -> VideoTrack | None:
        """One that is still running, of the same program if there is a choice."""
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
        track = self.video(program)
        return self._options.video_size or (track.shape if track else None)

    def search_video(self, time_us: int, program: Program) -> VideoSearch:
        if (running := self.video(program)) is None:
            return VideoSearch(None, is_final=False)
        found = self._search(running, time_us, program)
        for track in (self.companion or self)._predecessors(running, program):
            if self._options.video_pid not in (None, track.latest.pid):
                continue
            match = self._search(track, time_us, program).match
            # A skew that shows only now is that of the sender's next run against its last.
            if match is None or (match.warnings and not track.is_skew_confirmed):
                continue
            if found.match is None or _match_cost(match) < _match_cost(found.match):
                is_far = found.lead_us is None or found.lead_us < -_STOPPED_S * 1e6
                found = VideoSearch(match, found.is_final or is_far, found.lead_us)
        return found

    def video_time(self, frame: VideoFrame) -> int | None:
        """The time of a frame that has just come."""
        track = (self.companion or self)._tracks.get(frame.pid)
        return track.time_of(frame, self._mapping(frame, frame.program)) if track else frame.time_us

    def _predecessors(self, running: VideoTrack, program: Program) -> Iterator[VideoTrack]:
        """Where the pictures went before the video came to this PID, or before its clock jumped."""
        has_just_resumed = self._clock.seconds - running.resumed_s <= 2 * _STOPPED_S
        others = (t for t in self._tracks.values() if t is not running)
        stopped = (t for t in others if has_just_resumed or self._has_stopped(t))
        programs = (program, running.latest.program, None)  # None: in no PMT
        return (t for t in (*stopped, *self._former) if t.latest.program in programs)

    def _has_stopped(self, track: VideoTrack) -> bool:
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
        """Failing the video's own KLV, ours: the two may well share a clock."""
        theirs = (self.companion or self)._mappers.get(frame.program)
        if (pairs := theirs or self._mappers.get(program)) is None:
            return None
        time_us = pairs.latest.time_us if time_us is None else time_us
        return pairs.mapping(time_us, self._tolerance_us, shares_pts=theirs is not None)


def _match_cost(match: VideoMatch) -> tuple[bool, int]:
    return bool(match.warnings), abs(match.offset_us)


_VIDEO_GONE_S = 2.0
_VIDEO_GONE_US = 15_000_000  # of range data with no picture among it: the same, in a file
_LONGEST_WAIT_S = 10  # that video_wait_s may be


Content = TypeVar("Content", bound=Measurement, covariant=True)


@dataclass(slots=True, eq=False)
class Matched(Generic[Content]):
    """A measurement with its video frame. Once it is located, it is a `Frame` or a `Point`."""

    content: Content
    video: VideoMatch | None
    parent_shape: Shape | None  # of the collaborative image


class VideoMatcher:
    def __init__(
        self,
        options: Options,
        timeline: VideoTimeline,
        video_is_declared: Callable[[], bool],
        is_recording: bool,
    ) -> None:
        self._options = options
        self._timeline = timeline
        self._video_is_declared = video_is_declared
        self._is_recording = is_recording
        self._last_picture: VideoFrame | None = None
        self._last_picture_us = self._latest_us = 0  # the range time then, and now
        self._searched: VideoSearch | None = None  # for the first that waits, in this release
        # Nobody waits for a file, so there the video may be as far behind as it can be at all.
        self._for_video = (
            SyncQueue(self._video_state, math.inf, OTHER_CLOCK_US / 1e6)
            if is_recording
            else SyncQueue(self._video_state, options.video_wait_s)
        )

    @property
    def is_waiting(self) -> bool:
        return bool(self._for_video.queue)

    def add(self, measurement: Measurement, now: float) -> None:
        self._latest_us = measurement.time_us
        track = self._timeline.video(measurement.program)
        if track and track.latest is not self._last_picture:
            self._last_picture, self._last_picture_us = track.latest, self._latest_us
        self._for_video.add(measurement, self._latest_us, now, measurement.size)

    def release(self, now: float, everything: bool = False) -> Iterator[Matched[Any] | Fault]:
        timeline, self._searched = self._timeline, None
        for measurement in self._for_video.release(now, everything):
            time_us, program = measurement.time_us, measurement.program
            search = self._searched or timeline.search_video(time_us, program)
            self._searched = None
            video = search.match
            has_video = timeline.video(program) or timeline.companion
            if video is None and has_video and isinstance(measurement, AssembledFrame):
                detail = f"frame {time_us} has no video frame"
                advice = "" if everything else self._advice(measurement, search, now)
                yield Fault(Reason.NO_VIDEO_MATCH, detail + advice)
            shape = self._options.video_size or (video and video.frame.shape)
            yield Matched(measurement, video, shape or timeline.video_shape(program))

    def _video_state(self, measurement: Measurement, now: float) -> SyncState:
        timeline, program = self._timeline, measurement.program
        track = timeline.video(program)
        if track is None:
            return (
                SyncState.ABSENT
                if timeline.companion or self._video_is_declared()
                else SyncState.READY
            )
        if self._is_gone(track, now):
            return SyncState.READY
        self._searched = search = timeline.search_video(measurement.time_us, program)
        # After a clock jump, the next video frame shows whether the video has jumped too.
        if self._is_recording:
            has_moved_on = self._last_picture_us - measurement.time_us > _VIDEO_GONE_US
        else:
            has_moved_on = track.last_arrival > measurement.arrived
        is_hopeless = search.lead_us is None and has_moved_on
        return SyncState.READY if search.is_final or is_hopeless else SyncState.PENDING

    def _is_gone(self, track: VideoTrack, now: float) -> bool:
        if not self._is_recording:
            return now - track.last_arrival > _VIDEO_GONE_S
        unseen_us = self._latest_us - self._last_picture_us
        return track.latest is self._last_picture and unseen_us > _VIDEO_GONE_US

    def _advice(self, measurement: Measurement, search: VideoSearch, now: float) -> str:
        """For a frame whose video is running, but has not reached it."""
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
