"""The records that the ingest stage yields, before any KLV set is decoded."""

from dataclasses import asdict, dataclass
from typing import NamedTuple

from rangefeed.codecs import video
from rangefeed.codecs.faults import Fault
from rangefeed.codecs.klv import Buffer


class StreamId(NamedTuple):
    """The identity of one stream of KLV sets within a source."""

    pid: int | None = None  # None for bare KLV
    service: int = 0  # its metadata service, numbered from 0 as they appear on the PID
    substream: str = ""  # the ST 0601 segment or amend set that holds it; empty for the root


class KlvPacket(NamedTuple):
    """One whole KLV packet that was accepted, with where and when it arrived."""

    data: Buffer
    stream: StreamId
    program: int | None = None
    pts: int | None = None
    after_break: bool = False  # a gap, a silence or a looped recording's restart came before it
    is_unchecked: bool = False  # its checksum is wrong, and an option accepts that
    has_own_pts: bool = False  # otherwise `pts` is the DTS of the picture before it
    losses: int = 0  # its stream's faults and gaps so far; a rise means that bytes may be lost


@dataclass(frozen=True, slots=True, kw_only=True)
class DiscardedSet(Fault):
    """A fault that cost a KLV set, whose first bytes arrived and are in `head`."""

    stream: StreamId
    losses: int  # as in `KlvPacket`, not counting this loss


@dataclass(slots=True)
class PacketLoss:
    """Counts the packets that a link lost. RTP's jitter buffer and SRT both keep one."""

    repaired: int = 0  # rebuilt from FEC, or sent again
    lost_for_good: int = 0

    @property
    def lost(self) -> int:
        return self.repaired + self.lost_for_good

    def as_dict(self) -> dict[str, int]:
        """Returns the counts under the names that `inspect --json` and the page use."""
        return {"lost": self.lost, **asdict(self)}


class VideoFrame(NamedTuple):
    """The times and the size of one coded picture, without its pixels."""

    pid: int
    program: int | None
    pts: int | None
    dts: int | None
    time_us: int | None  # from ST 0604
    shape: tuple[int, int] | None  # (rows, columns), from the latest header that gave them
    listed_pids: frozenset[int] = frozenset()  # the PIDs in its program's PMT when it came

    @property
    def decoding_ticks(self) -> int | None:
        """The DTS, or the PTS if there is none. Unlike the PTS, B-frames do not reorder it."""
        return self.pts if self.dts is None else self.dts


@dataclass(frozen=True, slots=True)
class KeyFrame:
    """A whole coded picture that can be decoded without any other."""

    frame: VideoFrame
    codec: video.Codec
    data: bytes


Ingested = KlvPacket | VideoFrame | KeyFrame | Fault
