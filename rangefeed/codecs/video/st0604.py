"""MISB ST 0604: a picture's time, carried as user data in the video itself."""

from rangefeed.codecs.video.bitstream import START_CODE, Codec, escape

USER_DATA_SEI = 5
_MICROSECONDS = b"MISPmicrosectime"
_H265_MICROSECONDS = bytes.fromhex("A8687DD4D7593758A5CEF0338B6545F1")
_H265_NANOSECONDS = bytes.fromhex("CF848278EE23306C9265E8FEF22FB8B8")
# Any identifier is taken in any codec: encoders reuse H.264's in H.265.
_TICKS_PER_US = {_MICROSECONDS: 1, _H265_MICROSECONDS: 1, _H265_NANOSECONDS: 1000}
_LOCKED_AND_STEADY = b"\x1f"
_STOP_BIT = b"\x80"


def read_time(user_data: bytes) -> int | None:
    """Microseconds since 1970, or None if this is other user data.

    The status byte is passed over: a clock that is not locked may still be the KLV's, and a
    locked one may not be. The PTS shows which.
    """
    ticks_per_us = _TICKS_PER_US.get(user_data[:16])
    stamp = user_data[17:28]
    if not ticks_per_us or len(stamp) < 11 or stamp[2::3] != b"\xff\xff\xff":
        return None
    ticks = int.from_bytes(stamp[0:2] + stamp[3:5] + stamp[6:8] + stamp[9:11])
    return (ticks + ticks_per_us // 2) // ticks_per_us


def encode_time_sei(codec: Codec, time_us: int) -> bytes:
    """The unit, with its start code, to put before the picture's first slice."""
    ticks = time_us.to_bytes(8)
    identifier = _H265_MICROSECONDS if codec is Codec.H265 else _MICROSECONDS
    data = identifier + _LOCKED_AND_STEADY + b"\xff".join(ticks[i : i + 2] for i in (0, 2, 4, 6))
    if codec is Codec.MPEG2:
        return START_CODE + b"\xb2" + data
    header = b"\x06" if codec is Codec.H264 else b"\x4e\x01"
    message = bytes([USER_DATA_SEI, len(data)]) + data + _STOP_BIT
    return b"\x00" + START_CODE + header + escape(message)
