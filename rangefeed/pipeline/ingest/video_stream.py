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
class _Arriving:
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
        self._arriving: _Arriving | None = None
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
            self._arriving = _Arriving(header, listed_pids)
            self.codec = self.codec or video.sniff(bytes(data))
        if (arriving := self._arriving) is None:
            return
        if arriving.head is not None:
            data = arriving.head = arriving.head + data
            if not self._read_head(arriving, data, keep_key_frames):
                return
        if arriving.key_data is not None:
            arriving.key_data += data
            if len(arriving.key_data) > _MAX_KEY_FRAME:
                arriving.key_data = None
        if arriving.suffix and (time_us := arriving.suffix.feed(bytes(data))) is not None:
            arriving.picture, arriving.suffix = arriving.picture._replace(time_us=time_us), None
            self._suffixes_awaited = _SUFFIX_LASTS_PICTURES
        if not (arriving.suffix and self._suffixes_awaited):
            yield from self._announce(arriving)

    def end_picture(self) -> Iterator[VideoFrame | KeyFrame]:
        arriving, self._arriving = self._arriving, None
        if arriving:
            yield from self._announce(arriving)
            self._suffixes_awaited = max(self._suffixes_awaited - 1, 0)
            if arriving.key_data and arriving.frame and self.codec:
                yield KeyFrame(arriving.frame, self.codec, bytes(arriving.key_data))

    def abandon(self) -> Iterator[VideoFrame]:
        arriving, self._arriving = self._arriving, None
        if arriving:
            yield from self._announce(arriving)

    def _read_head(self, arriving: _Arriving, head: bytes, keep_key_frames: bool) -> bool:
        """Whether the head is all here."""
        if self.codec:
            arriving.picture = picture = video.scan(self.codec, head)
            if not picture.reached_slice and len(head) <= _MAX_PICTURE_HEAD:
                return False
            if keep_key_frames and picture.is_key and picture.shape:
                arriving.key_data = bytearray()
            if self.codec is video.Codec.H265 and picture.time_us is None:
                arriving.suffix = video.SuffixScanner()
        arriving.head = None
        return True

    def _announce(self, arriving: _Arriving) -> Iterator[VideoFrame]:
        header, picture = arriving.header, arriving.picture
        if arriving.frame or (header.pts is None and picture.time_us is None):
            return
        self.shape = picture.shape or self.shape
        arriving.frame = VideoFrame(
            self.pid,
            self._program,
            header.pts,
            header.dts,
            picture.time_us,
            self.shape,
            arriving.listed_pids,
        )
        yield arriving.frame
