"""Words the counts, faults and advice that the offline commands print for a person."""

from collections.abc import Iterator

from rangefeed.codecs.faults import Reason
from rangefeed.config.errors import printable
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products.event_counts import EventCounts

# Faults whose own advice already explains why nothing was decoded.
_UNREADABLE = (Reason.SNAP_LENGTH, Reason.CONTAINER, Reason.ARCHIVE)
# Faults that may have cost a range set.
_DISCARDS = (
    Reason.CRC,
    Reason.CRC_VALUE_ONLY,
    Reason.PRODUCER_CHECKSUM,
    Reason.KEY_CUT,
    Reason.TRUNCATED,
    Reason.BAD_CAPTURE,
    Reason.BAD_COMPRESSION,
)


def counted(count: int, noun: str) -> str:
    """Returns a count with its noun: "1 frame", "2 frames"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def fault_lines(counts: EventCounts) -> Iterator[str]:
    """Yields a line for each kind of fault and warning: its count, first detail and advice."""
    for reason, count in counts.faults.most_common():
        yield f"{reason} x{count}: {printable(counts.first_faults[reason])}. {reason.advice}"
    for code, count in counts.warnings.most_common():
        yield f"warning {code} x{count}: {printable(counts.first_warnings[code])}. {code.advice}"


def why_no_range(pipeline: Pipeline, counts: EventCounts) -> str | None:
    """Explains why a source gave no range data. None if it gave some, or if a fault says why."""
    if counts.frames_out or counts.points:
        return None
    if any(counts.faults[reason] for reason in _UNREADABLE):
        return None
    if pipeline.reader.encapsulation is None:
        return "There is no MPEG-TS or KLV here."
    if pipeline.ranges.versions:
        return "There are ST 1002 sets, but they hold no whole range frame and no point."
    if any(counts.faults[reason] for reason in _DISCARDS):
        return "There is no sound ST 1002 range set; see the faults."
    if pipeline.packets:
        return "There is KLV metadata, but no ST 1002 range data."
    return "There is no KLV metadata. If FFmpeg copied this stream, it needs -map 0 to keep it."
