"""MISB ST 0604.6: the time stamp of a picture, carried as user data in the video itself.

The message has 28 bytes (section 7, Table 2; section 8, Table 3 for nanoseconds):

    byte   field
    0-15   identifier, which also tells microseconds from nanoseconds
    16     Time Status
    17-27  the 64-bit time, high byte first, as TT TT FF TT TT FF TT TT FF TT TT

The FF bytes keep zeros in the time from looking like a start code (section 7.4). MPEG-2 carries
the message as user_data after the picture header (section 10.1). H.264 and H.265 carry it as a
user_data_unregistered SEI message (sections 11.1 and 12).
"""

from rangefeed.codecs.video.bitstream import START_CODE, Codec, escape

MESSAGE_BYTES = 28
USER_DATA_SEI = 5  # the payloadType of user_data_unregistered
_MICROSECONDS = b"MISPmicrosectime"  # section 7.1
_H265_MICROSECONDS = bytes.fromhex("A8687DD4D7593758A5CEF0338B6545F1")  # section 7.2
_H265_NANOSECONDS = bytes.fromhex("CF848278EE23306C9265E8FEF22FB8B8")  # section 8.1
# Any identifier is accepted in any codec, because encoders reuse H.264's in H.265.
_TICKS_PER_US = {_MICROSECONDS: 1, _H265_MICROSECONDS: 1, _H265_NANOSECONDS: 1000}
_LOCKED_AND_STEADY = b"\x1f"  # a Time Status, as ST 0603 defines it
_STOP_BIT = b"\x80"  # rbsp_trailing_bits, which end a NAL unit


def read_time(user_data: bytes) -> int | None:
    """Returns the time in microseconds since 1970, or None if this is other user data.

    The Time Status is ignored. What matters is whether this clock is the KLV's: an unlocked one may
    be, and a locked one may not. Comparing both with the PTS shows which.
    """
    ticks_per_us = _TICKS_PER_US.get(user_data[:16])
    stamp = user_data[17:MESSAGE_BYTES]
    if not ticks_per_us or len(stamp) < 11 or stamp[2::3] != b"\xff\xff\xff":
        return None
    ticks = int.from_bytes(stamp[0:2] + stamp[3:5] + stamp[6:8] + stamp[9:11])
    return (ticks + ticks_per_us // 2) // ticks_per_us


def encode_time_sei(codec: Codec, time_us: int) -> bytes:
    """Returns the unit that carries a time, with its start code, to go before the first slice."""
    ticks = time_us.to_bytes(8)
    identifier = _H265_MICROSECONDS if codec is Codec.H265 else _MICROSECONDS
    data = identifier + _LOCKED_AND_STEADY + b"\xff".join(ticks[i : i + 2] for i in (0, 2, 4, 6))
    if codec is Codec.MPEG2:
        return START_CODE + b"\xb2" + data  # user_data_start_code
    header = b"\x06" if codec is Codec.H264 else b"\x4e\x01"  # the NAL header of a (prefix) SEI
    message = bytes([USER_DATA_SEI, len(data)]) + data + _STOP_BIT
    return b"\x00" + START_CODE + header + escape(message)
