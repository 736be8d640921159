"""Counts a source's events, for the metrics and for the offline summaries."""

from collections import Counter
from dataclasses import dataclass, field

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.pipeline.events import Event, Frame, LocatedFrame, Point
from rangefeed.pipeline.frames.assembler import DroppedFrame
from rangefeed.pipeline.ingest.ingested import VideoFrame
from rangefeed.pipeline.pose import Platform
from rangefeed.pipeline.quality import WarningCode

FRAME_OUTCOMES = ("complete", "incomplete", "dropped")


@dataclass(slots=True)
class EventCounts:
    """Running totals of what one source's pipeline has yielded."""

    frames: Counter[str] = field(default_factory=Counter)  # by `FRAME_OUTCOMES`
    faults: Counter[Reason] = field(default_factory=Counter)
    first_faults: dict[Reason, str] = field(default_factory=dict)  # each reason's first detail
    warnings: Counter[WarningCode] = field(default_factory=Counter)
    first_warnings: dict[WarningCode, str] = field(default_factory=dict)
    points: int = 0
    video_frames: int = 0
    last_frame_time_us: int | None = None

    @property
    def frames_out(self) -> int:
        """The number of frames that were delivered, complete or not."""
        return self.frames["complete"] + self.frames["incomplete"]

    def add(self, event: Event) -> None:
        if isinstance(event, (Frame, LocatedFrame, Point, Platform)):
            for warning in event.warnings:
                self.warnings[warning.code] += 1
                self.first_warnings.setdefault(warning.code, warning.detail)
        if isinstance(event, VideoFrame):
            self.video_frames += 1
        elif isinstance(event, Fault):
            self.faults[event.reason] += event.count
            self.first_faults.setdefault(event.reason, event.detail)
            self.frames["dropped"] += isinstance(event, DroppedFrame)
        elif isinstance(event, Frame):
            self.frames["incomplete" if event.image.missing_sections else "complete"] += 1
            self.last_frame_time_us = event.image.time_us
        elif isinstance(event, Point):
            self.points += 1
