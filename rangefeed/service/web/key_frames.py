"""A coded key frame to a JPEG. This blocks, so it runs in a thread."""

from fractions import Fraction
from typing import NamedTuple

from rangefeed.geometry.projective import Shape
from rangefeed.pipeline.ingest.ingested import KeyFrame

_MAX_VIDEO_PIXELS = 4096 * 2304
_MAX_SIDE = 960
_JPEG_QUANTISER = 3  # from 2, the finest, to 31


class PictureError(Exception):
    """Its text is shown on the page."""


class JpegPicture(NamedTuple):
    jpeg: bytes
    shape: Shape
    coded_shape: Shape


def key_frame_to_jpeg(key: KeyFrame) -> JpegPicture:
    import av  # FFmpeg's libraries are large, and most daemons are never looked at

    rows, columns = key.frame.shape or (0, 0)
    if rows * columns > _MAX_VIDEO_PIXELS:
        raise PictureError(f"The video, at {columns} × {rows}, is too large to decode here.")
    try:
        decoder = av.CodecContext.create(key.codec.value, "r")
        decoder.options = {"max_pixels": str(_MAX_VIDEO_PIXELS), "threads": "1"}
        assert isinstance(decoder, av.VideoCodecContext)
        frames = decoder.decode(av.Packet(key.data)) or decoder.decode(None)
        if not frames:
            raise PictureError("The video's key frames do not decode by themselves.")
        frame = frames[0]
        zoom = min(1.0, _MAX_SIDE / max(frame.height, frame.width))
        height, width = max(1, round(frame.height * zoom)), max(1, round(frame.width * zoom))
        # By way of RGB, since a JPEG's colours are not coded as those of HD video are.
        pixels = frame.reformat(width, height, "rgb24").to_ndarray()
    except av.FFmpegError as error:
        raise PictureError("The last key frame is damaged.") from error
    encoder = av.CodecContext.create("mjpeg", "w")
    encoder.width, encoder.height, encoder.pix_fmt = width, height, "yuvj420p"
    encoder.qmin = encoder.qmax = _JPEG_QUANTISER
    encoder.time_base, encoder.thread_count = Fraction(1), 1
    packets = encoder.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")) + encoder.encode(None)
    jpeg = b"".join(map(bytes, packets))
    return JpegPicture(jpeg, (height, width), (frame.height, frame.width))
