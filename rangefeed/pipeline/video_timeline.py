"""A source's video tracks, and the KLV times that date their frames."""

from collections import deque

from rangefeed.geometry.projective import Shape
from rangefeed.pipeline.bounded import bounded
from rangefeed.pipeline.ingest.events import VideoFrame
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.video_match import Anchor, Search, VideoTrack, best_anchor, time_of

_REMEMBERED_ANCHORS = 64

Program = int | None


class VideoTimeline:
    def __init__(self, source: str, options: Options) -> None:
        self.companion: VideoTimeline | None = None  # of the source that carries our video
        self._source = source
        self._options = options
        self._tracks: dict[int, VideoTrack] = {}
        self._anchors: dict[Program, deque[Anchor]] = {}

    def add_video(self, frame: VideoFrame, now: float) -> None:
        bounded(self._tracks, frame.pid, lambda: VideoTrack(self._source)).add(frame, now)

    def add_anchor(self, program: Program, anchor: Anchor) -> None:
        bounded(self._anchors, program, lambda: deque(maxlen=_REMEMBERED_ANCHORS)).append(anchor)

    def video(self, program: Program) -> VideoTrack | None:
        tracks = (self.companion or self)._tracks
        if self._options.video_pid is not None:
            return tracks.get(self._options.video_pid)
        newest = max((track.last_arrival for track in tracks.values()), default=0.0)
        # One that is still running, of the same program if there is a choice.
        return min(
            tracks.values(),
            key=lambda t: (newest - t.last_arrival > 1, t.latest.program != program),
            default=None,
        )

    def video_shape(self, program: Program) -> Shape | None:
        track = self.video(program)
        return self._options.video_size or (track.shape if track else None)

    def search_video(self, time_us: int, program: Program) -> Search:
        if (track := self.video(program)) is None:
            return Search(None, is_final=False)
        anchors = self._anchors_for(track.latest, program)
        return track.search(time_us, anchors, round(self._options.video_tolerance_s * 1e6))

    def video_time(self, frame: VideoFrame) -> int | None:
        """The time of a frame that has just come."""
        anchors = self._anchors_for(frame, frame.program)
        return time_of(frame, best_anchor(anchors, anchors[-1].time_us) if anchors else None)

    def _anchors_for(self, frame: VideoFrame, program: Program) -> list[Anchor]:
        """Failing the video's own KLV, ours: the two may well share a clock."""
        theirs = (self.companion or self)._anchors.get(frame.program)
        return list(theirs or self._anchors.get(program) or ())
