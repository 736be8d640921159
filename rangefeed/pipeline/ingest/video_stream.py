"""Reads one PID's PES packets as video, to learn the time and the size of each picture.

Each PES packet is taken to be one access unit. Its bytes are gathered as far as the first slice,
where the headers end, and a `VideoFrame` is yielded at once. The rest is thrown away, unless the
picture is a key frame and `keep_key_frames` is set, for the live page. Then a `KeyFrame` follows
when the next picture starts. A picture with neither a PTS nor an ST 0604 time yields nothing.

H.265 may put its ST 0604 time in a suffix SEI, after the slices. Waiting for that delays the frame,
so it is done only for the first picture, and for the 255 after each picture that has such a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from rangefeed.codecs import video
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.mpegts import pes, psi
from rangefeed.codecs.video.access_unit import PictureHeader, SuffixScanner
from rangefeed.pipeline.ingest.ingested import KeyFrame, VideoFrame

_MAX_PICTURE_HEAD = 2**16
_MAX_KEY_FRAME = 8 * 2**20
_SUFFIX_LASTS_PICTURES = 256  # some encoders stamp only key frames
_UNREAD = PictureHeader()


@dataclass(slots=True)
class _PendingPicture:
    """The picture whose bytes are arriving."""

    header: pes.PesHeader
    listed_pids: frozenset[int]
    head: bytes | None = b""  # its bytes so far; None once the first slice is reached
    picture: PictureHeader = _UNREAD
    suffix: SuffixScanner | None = None  # while a time may still follow the slices
    key_data: bytearray | None = None  # all its bytes, if it is a key frame to be kept
    frame: VideoFrame | None = None  # once that has been yielded


class VideoStream:
    """Turns one PID's PES payloads into a `VideoFrame` for each picture, and into key frames."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.codec: video.Codec | None = None
        self.shape: tuple[int, int] | None = None
        self._program: int | None = None
        self._listed_pids = frozenset[int]()
        self._pending: _PendingPicture | None = None
        self._suffixes_awaited = 1  # how many more pictures may wait for a suffix SEI

    def declare(self, stream: psi.ElementaryStream, pmt: psi.Program) -> None:
        """Takes what a PMT says of this PID. Without that, the codec is told from the bytes."""
        self.codec, self._program = video.STREAM_TYPES.get(stream.stream_type), pmt.number
        self._listed_pids = frozenset(listed.pid for listed in pmt.streams)

    def feed(
        self, header: pes.PesHeader | None, data: Buffer, keep_key_frames: bool
    ) -> Iterator[VideoFrame | KeyFrame]:
        """Takes the next payload bytes, with their `header` if they start a PES packet."""
        if header:
            yield from self.end_picture()
            self._pending = _PendingPicture(header, self._listed_pids)
            self.codec = self.codec or video.sniff(bytes(data))
        if (pending := self._pending) is None:
            return
        if pending.head is not None:
            data = pending.head = pending.head + data
            if not self._read_head(pending, data, keep_key_frames):
                return
        if pending.key_data is not None:
            pending.key_data += data
            if len(pending.key_data) > _MAX_KEY_FRAME:
                pending.key_data = None
        if pending.suffix and (time_us := pending.suffix.feed(bytes(data))) is not None:
            pending.picture, pending.suffix = pending.picture._replace(time_us=time_us), None
            self._suffixes_awaited = _SUFFIX_LASTS_PICTURES
        if not (pending.suffix and self._suffixes_awaited):
            yield from self._emit(pending)

    def end_picture(self) -> Iterator[VideoFrame | KeyFrame]:
        """Closes the pending picture as complete, and yields what is still due for it."""
        pending, self._pending = self._pending, None
        if pending:
            yield from self._emit(pending)
            self._suffixes_awaited = max(self._suffixes_awaited - 1, 0)
            if pending.key_data and pending.frame and self.codec:
                yield KeyFrame(pending.frame, self.codec, bytes(pending.key_data))

    def abandon(self) -> Iterator[VideoFrame]:
        """Closes the pending picture after a gap. Its times still count, but it is no key frame."""
        pending, self._pending = self._pending, None
        if pending:
            yield from self._emit(pending)

    def _read_head(self, pending: _PendingPicture, head: bytes, keep_key_frames: bool) -> bool:
        """Scans a picture's first bytes, and returns whether the scan of its headers is over."""
        if self.codec:
            pending.picture = picture = video.scan(self.codec, head)
            if not picture.reached_slice and len(head) <= _MAX_PICTURE_HEAD:
                return False
            if keep_key_frames and picture.is_key and picture.shape:
                pending.key_data = bytearray()
            if self.codec is video.Codec.H265 and picture.time_us is None:
                pending.suffix = SuffixScanner()
        pending.head = None
        return True

    def _emit(self, pending: _PendingPicture) -> Iterator[VideoFrame]:
        """Yields a picture's `VideoFrame`, unless that was done already or it has no time."""
        header, picture = pending.header, pending.picture
        if pending.frame or (header.pts is None and picture.time_us is None):
            return
        self.shape = picture.shape or self.shape
        times = header.pts, header.dts, picture.time_us
        pending.frame = VideoFrame(self.pid, self._program, *times, self.shape, pending.listed_pids)
        yield pending.frame
