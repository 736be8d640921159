"""Problems in a stream, as values that are counted and logged and never stop the stream.

A codec that cannot read something raises `DecodeError`. The nearest caller that can do without
the value catches it and passes on its `Fault`, so a bad item costs that item and a bad section
that strip. Faults then travel through the pipeline among the data, to the logs and the metrics.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Self


class AdviceEnum(StrEnum):
    """An enumeration of string labels, each with a sentence of `advice` for the operator."""

    advice: str

    def __new__(cls, label: str, advice: str = "") -> Self:
        member = str.__new__(cls, label)
        member._value_ = label
        member.advice = advice
        return member


class Reason(AdviceEnum):
    """Why something was dropped or noted. These are metric labels, so the list is fixed."""

    UNRECOGNISED = "unrecognised", "Not MPEG-TS, RTP or KLV. Check what the sender emits."
    BAD_CAPTURE = "bad_capture", "The capture file is cut short or damaged."
    SNAP_LENGTH = (
        "snap_length",
        "The capture's snap length cut packets short. Capture again with tcpdump -s 0.",
    )
    BAD_COMPRESSION = "bad_compression", "The compressed file is cut short or damaged."
    ARCHIVE = "archive", "Only gzip, bzip2 and xz are read as they are. Unpack the file first."
    CONTAINER = (
        "container",
        "Its video is not read, and converting to it usually drops the KLV. Use the original "
        "MPEG-TS. If ffprobe lists a data stream, try: "
        "ffmpeg -ignore_editlist 1 -i FILE -map 0 -c copy out.ts",
    )
    RTP_LOSS = "rtp_loss", "RTP datagrams never arrived. Check the link."
    RTP_LATE = "rtp_late", "RTP datagrams came twice, or later than the reorder window."
    TS_SYNC = "ts_sync", "Bytes between TS packets were skipped. Normal once, on joining."
    TS_DAMAGED = "ts_damaged", "TS packets are flagged as damaged, scrambled or malformed."
    TS_DUPLICATE = "ts_duplicate", "TS packets came twice. Nothing is lost."
    CONTINUITY = "continuity", "TS packets are missing. Check the link and the kernel drops."
    KLV_SYNC = "klv_sync", "Bytes between KLV packets were skipped. Normal after a loss or a join."
    TRUNCATED = "truncated", "A KLV packet ended early, usually because datagrams were lost."
    CRC = "crc", "A set failed its CRC or checksum and was discarded. Check the link."
    CRC_VALUE_ONLY = (
        "crc_value_only",
        "The producer's CRC leaves out the key and length. Set accept_value_crc = true.",
    )
    PRODUCER_CHECKSUM = (
        "producer_checksum",
        "Set after set arrives whole and fails, so the producer or a relay sums wrongly. Set "
        "accept_bad_checksums = true to use ST 0601 and ST 1107 sets unchecked; ranges never are.",
    )
    KEY_CUT = (
        "key_cut",
        "A remuxer cut five bytes from each PES packet, and the set could not be mended. "
        "Use the stream as it was before FFmpeg copied it.",
    )
    MALFORMED = "malformed", "A set or item breaks its standard. Report it to the producer."
    LIMIT = "limit", "A declared size is over a limit. If it is real, raise it under [limits]."
    DEVIATION = "deviation", "The producer departs harmlessly from a standard. Nothing is lost."
    BAD_LAYOUT = (
        "bad_layout",
        "Sections do not form strips of one image. Report it to the producer.",
    )
    DUPLICATE = "duplicate", "A section or measurement came twice. Nothing is lost."
    LATE = "late", "A section came after its frame was closed. Raise frame_timeout_s."
    INCOMPLETE = "incomplete", "A frame lacked sections. Check the link."
    CLOCK_JUMP = "clock_jump", "Time stamps went back, as when a sender restarts."
    BAD_TRANSFORM = "bad_transform", "The ST 1202 transform is unusable, so there is no `aligned`."
    NO_VIDEO_MATCH = "no_video_match", "No video frame was near in time. Check the two clocks."
    NO_GEOLOCATION = "no_geolocation", "A frame has no place on the ground; the detail says why."
    NO_PROJECTION = "no_projection", "A frame cannot be mapped to the collaborative sensor."
    INTERNAL = "internal", "A bug in rangefeed. Please report it, with a recording."


@dataclass(frozen=True, slots=True)
class Fault:
    """One problem in a stream, or `count` of the same kind.

    `detail` is for people. It may quote the stream, so it never becomes a metric label or a topic.
    If the splitter discarded a set, `head` may hold its first bytes, which include its time stamp.
    """

    reason: Reason
    detail: str
    count: int = 1
    head: bytes = field(default=b"", compare=False, repr=False)


class DecodeError(ValueError):
    """Bytes that a codec cannot read. A caller that can carry on without them reports `fault`."""

    def __init__(self, detail: str, reason: Reason = Reason.MALFORMED) -> None:
        super().__init__(detail)
        self.fault = Fault(reason, detail)
