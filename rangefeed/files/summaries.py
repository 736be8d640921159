"""What the offline commands tell a person on standard error."""

from collections.abc import Iterator

from rangefeed.codecs.faults import Reason
from rangefeed.config.errors import printable
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products.event_counts import EventCounts

_UNREADABLE = (Reason.SNAP_LENGTH, Reason.CONTAINER, Reason.ARCHIVE)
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
    return f"{count} {noun}{'' if count == 1 else 's'}"


def fault_lines(counts: EventCounts) -> Iterator[str]:
    for reason, count in counts.faults.most_common():
        yield f"{reason} x{count}: {printable(counts.first_faults[reason])}. {reason.advice}"
    for code, count in counts.warnings.most_common():
        yield f"warning {code} x{count}: {printable(counts.first_warnings[code])}. {code.advice}"


def why_no_range(pipeline: Pipeline, counts: EventCounts) -> str | None:
    if counts.frames_out or counts.points:
        return None
    if any(counts.faults[reason] for reason in _UNREADABLE):
        return None  # the fault has said why
    if pipeline.reader.encapsulation is None:
        return "There is no MPEG-TS or KLV here."
    if pipeline.ranges.versions:
        return "There are ST 1002 sets, but they hold no whole range frame and no point."
    if any(counts.faults[reason] for reason in _DISCARDS):
        return "There is no sound ST 1002 range set; see the faults."
    if pipeline.packets:
        return "There is KLV metadata, but no ST 1002 range data."
    return "There is no KLV metadata. If FFmpeg copied this stream, it needs -map 0 to keep it."
