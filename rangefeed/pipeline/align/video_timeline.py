"""A source's video tracks, and the KLV times that date their frames."""

from collections import deque
from collections.abc import Iterator

from rangefeed.codecs.mpegts import pes
from rangefeed.geometry.projective import Shape
from rangefeed.pipeline.align.anchors import Anchor, Anchors, Dating
from rangefeed.pipeline.align.video_match import Search, VideoMatch, VideoTrack
from rangefeed.pipeline.ingest.bounded import bounded
from rangefeed.pipeline.ingest.ingested import VideoFrame
from rangefeed.pipeline.ingest.stream_clock import Clock
from rangefeed.pipeline.options import Options

_STOPPED_S = 1.0  # without a picture, while another video runs on
_FORMER_TRACKS = 4

Program = int | None


class VideoTimeline:
    def __init__(self, source: str, options: Options) -> None:
        self.companion: VideoTimeline | None = None  # of the source that carries our video
        self._source = source
        self._options = options
        self._tolerance_us = round(options.video_tolerance_s * 1e6)
        self._tracks: dict[int, VideoTrack] = {}
        self._former: deque[VideoTrack] = deque(maxlen=_FORMER_TRACKS)  # from before clock jumps
        self._anchors: dict[Program, Anchors] = {}
        self._clock = Clock()  # a file has no other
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
        track = bounded(self._tracks, frame.pid, lambda: VideoTrack(self._source, frame))
        if has_stopped:
            track.resumed_s = self._clock.seconds
        track.add(frame, now, self._clock.seconds)
        for other in self._tracks.values():
            if other.latest.program == frame.program and frame.listed_pids:
                other.is_unlisted = other.latest.pid not in frame.listed_pids

    def add_anchor(self, program: Program, anchor: Anchor) -> None:
        bounded(self._anchors, program, lambda: Anchors(anchor)).add(anchor)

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

    def search_video(self, time_us: int, program: Program) -> Search:
        if (running := self.video(program)) is None:
            return Search(None, is_final=False)
        found = self._search(running, time_us, program)
        for track in (self.companion or self)._predecessors(running, program):
            if self._options.video_pid not in (None, track.latest.pid):
                continue
            match = self._search(track, time_us, program).match
            # A skew that shows only now is that of the sender's next run against its last.
            if match is None or (match.warnings and not track.is_skew_confirmed):
                continue
            if found.match is None or _unfitness(match) < _unfitness(found.match):
                is_far = found.lead_us is None or found.lead_us < -_STOPPED_S * 1e6
                found = Search(match, found.is_final or is_far, found.lead_us)
        return found

    def video_time(self, frame: VideoFrame) -> int | None:
        """The time of a frame that has just come."""
        track = (self.companion or self)._tracks.get(frame.pid)
        return track.time_of(frame, self._dating(frame, frame.program)) if track else frame.time_us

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

    def _search(self, track: VideoTrack, time_us: int, program: Program) -> Search:
        dating = self._dating(track.latest, program, time_us)
        return track.search(time_us, dating, self._tolerance_us)

    def _dating(
        self, frame: VideoFrame, program: Program, time_us: int | None = None
    ) -> Dating | None:
        """Failing the video's own KLV, ours: the two may well share a clock."""
        theirs = (self.companion or self)._anchors.get(frame.program)
        if (anchors := theirs or self._anchors.get(program)) is None:
            return None
        time_us = anchors.latest.time_us if time_us is None else time_us
        return anchors.dating(time_us, self._tolerance_us, shares_pts=theirs is not None)


def _unfitness(match: VideoMatch) -> tuple[bool, int]:
    return bool(match.warnings), abs(match.offset_us)
