"""One PID's PES packets, read as video."""

from collections.abc import Iterator
from dataclasses import dataclass

from rangefeed.codecs import video
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.mpegts import pes, psi
from rangefeed.pipeline.ingest.ingested import KeyFrame, VideoFrame

_MAX_PICTURE_HEAD = 2**16
_MAX_KEY_FRAME = 8 * 2**20
_SUFFIX_LASTS_PICTURES = 256  # some encoders stamp only key frames
_UNREAD = video.PictureHeader()


@dataclass(slots=True)
class _PendingPicture:
    header: pes.PesHeader
    listed_pids: frozenset[int]
    head: bytes | None = b""  # None once the first slice is reached
    picture: video.PictureHeader = _UNREAD
    suffix: video.SuffixScanner | None = None
    key_data: bytearray | None = None
    frame: VideoFrame | None = None  # once it is announced


class VideoStream:
    """Announces a picture at its first slice, unless its time is likely to come after that."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.codec: video.Codec | None = None
        self.shape: tuple[int, int] | None = None
        self._program: int | None = None
        self._pending: _PendingPicture | None = None
        self._suffixes_awaited = 1  # the first picture shows where this encoder puts the time

    def declare(self, stream: psi.ElementaryStream, program: int) -> None:
        self.codec, self._program = video.STREAM_TYPES.get(stream.stream_type), program

    def feed(
        self,
        header: pes.PesHeader | None,
        data: Buffer,
        keep_key_frames: bool,
        listed_pids: frozenset[int],
    ) -> Iterator[VideoFrame | KeyFrame]:
        if header:
            yield from self.end_picture()
            self._pending = _PendingPicture(header, listed_pids)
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
        pending, self._pending = self._pending, None
        if pending:
            yield from self._emit(pending)
            self._suffixes_awaited = max(self._suffixes_awaited - 1, 0)
            if pending.key_data and pending.frame and self.codec:
                yield KeyFrame(pending.frame, self.codec, bytes(pending.key_data))

    def abandon(self) -> Iterator[VideoFrame]:
        pending, self._pending = self._pending, None
        if pending:
            yield from self._emit(pending)

    def _read_head(self, pending: _PendingPicture, head: bytes, keep_key_frames: bool) -> bool:
        """Whether the head is all here."""
        if self.codec:
            pending.picture = picture = video.scan(self.codec, head)
            if not picture.reached_slice and len(head) <= _MAX_PICTURE_HEAD:
                return False
            if keep_key_frames and picture.is_key and picture.shape:
                pending.key_data = bytearray()
            if self.codec is video.Codec.H265 and picture.time_us is None:
                pending.suffix = video.SuffixScanner()
        pending.head = None
        return True

    def _emit(self, pending: _PendingPicture) -> Iterator[VideoFrame]:
        header, picture = pending.header, pending.picture
        if pending.frame or (header.pts is None and picture.time_us is None):
            return
        self.shape = picture.shape or self.shape
        pending.frame = VideoFrame(
            self.pid,
            self._program,
            header.pts,
            header.dts,
            picture.time_us,
            self.shape,
            pending.listed_pids,
        )
        yield pending.frame
