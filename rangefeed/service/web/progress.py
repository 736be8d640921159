"""Keeps the page from stepping back to a late frame, yet lets it follow a sender's restart."""

from rangefeed.pipeline.discontinuity import went_back
from rangefeed.pipeline.events import Frame


class Progress:
    """Of one range stream."""

    def __init__(self) -> None:
        self._time_us, self._arrived = 0, 0.0
        self._has_jumped = False

    def note_clock_jump(self) -> None:
        """The fault comes first; frames from before the jump may still follow it."""
        self._has_jumped = True

    def advances(self, frame: Frame) -> bool:
        """Whether to show this frame. If so, later ones are judged against it."""
        behind_us = self._time_us - frame.image.time_us
        if behind_us > 0:
            # A frame that waited for its sections got its last before the one on show did.
            has_waited = frame.image.missing_sections and frame.content.arrived <= self._arrived
            if has_waited or not (self._has_jumped or went_back(-behind_us)):
                return False
            self._has_jumped = False
        self._time_us, self._arrived = frame.image.time_us, frame.content.arrived
        return True
