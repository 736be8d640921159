"""Video as feeds really come: on other clocks, on other PIDs, and muxed far from its KLV."""

import subprocess

import av
import pytest

from rangefeed.codecs import st0601, video
from rangefeed.codecs.faults import Reason
from rangefeed.codecs.mpegts import psi
from rangefeed.codecs.mpegts.mux import Muxer, klv_stream
from rangefeed.pipeline.align.video_matching import TimePair, VideoTimeline
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.ingest.ingested import KeyFrame, KlvPacket, VideoFrame
from rangefeed.pipeline.ingest.reader import SourceReader
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.pipeline.quality import WarningCode
from tests.support import needs
from tests.support.streams import PID, T0, Result, cut, pack, range_set

STEP_US, TICKS, FIRST_PTS = 100_000, 9000, 2**33 - 45_000
SECTION = pack((1, 1), [[1.0]])
H265_SLICE = b"\0\0\0\1\x46\1\x50\0\0\1\x02\1" + b"\x9a" * 700
# ST 0604.6, Table 3: the nanosecond identifier, a status, and 0x0123456789ABCDEF.
NANO_SUFFIX = bytes.fromhex(
    "000001 5001 05 1c cf848278ee23306c9265e8fef22fb8b8 9f 0123ff4567ff89abffcdef 80"
)


def pts(index):
    return (FIRST_PTS + index * TICKS) % 2**33


def program(video_pid=0x100, stream_type=0x1B, own_pts=True):
    streams = (psi.ElementaryStream(video_pid, stream_type), klv_stream(PID, own_pts))
    return psi.Program(1, 0x1000, video_pid, streams)


def feed(count=40, ahead=0, skew_us=None, own_pts=True, pid_of=lambda n: 0x100, tells=True, t0=T0):
    """One piece a picture. The KLV is muxed `ahead` pictures early; ST 0604 is `skew_us` off."""
    mux, pieces = Muxer(program(own_pts=own_pts)), []
    for slot in range(min(0, -ahead), count + max(0, -ahead)):
        if tells:
            mux.programs = [program(pid_of(slot), own_pts=own_pts)]
        piece = mux.tables()
        if 0 <= slot < count:
            time_us = t0 + slot * STEP_US + (skew_us or 0)
            stamp = b"" if skew_us is None else video.encode_time_sei(video.Codec.H264, time_us)
            unit = b"\0\0\0\1\x09\xf0" + stamp + b"\0\0\1\x41" + b"\x9a" * 50
            piece += mux.video(pid_of(slot), unit, pts(slot), None, 0)
        if 0 <= (index := slot + ahead) < count:
            time_us = t0 + index * STEP_US
            for klv in st0601.encode({"time_us": time_us}), range_set([SECTION], time_us):
                piece += mux.klv(PID, klv, pts(index) if own_pts else None, own_pts)
        pieces.append(piece)
    return pieces


def from_file(pieces):
    pipeline = Pipeline(is_recording=True)
    return Result([*pipeline.feed_bytes(b"".join(pieces)), *pipeline.finish()])


def live(pieces, **options):
    pipeline, events = Pipeline(options=Options(**options)), []
    for slot, piece in enumerate(pieces):
        events += [*pipeline.feed_datagrams([piece], slot / 10), *pipeline.tick(slot / 10)]
    return Result([*events, *pipeline.finish(len(pieces) / 10)])


def matched(result):
    return [frame.video and frame.video.frame.pts for frame in result.of(Frame)]


def warnings(result):
    return {warning.code for frame in result.of(Frame) for warning in frame.video.warnings}


@pytest.mark.parametrize("read", [from_file, live])
@pytest.mark.parametrize("own_pts", [True, False])
@pytest.mark.parametrize("skew_us", [18_000_000, -37_000_000, 3600 * 10**6, -T0])
def test_st0604_on_another_clock_gives_way_to_the_pts(read, own_pts, skew_us):
    result = read(feed(skew_us=skew_us, own_pts=own_pts))
    assert matched(result) == [pts(n) for n in range(40)]
    assert all(frame.video.warnings for frame in result.of(Frame))
    assert warnings(result) == {WarningCode.VIDEO_CLOCK}


@pytest.mark.parametrize("is_pose", [True, False])
@pytest.mark.parametrize("skew_us", [0, 40_000, 300_000, -1_000_000, 5_000_000])
def test_a_pts_of_the_klv_s_own_exposes_small_offsets(skew_us, is_pose):
    timeline = VideoTimeline("", Options())
    for n in range(100):
        timeline.add_video(VideoFrame(1, 1, pts(n), None, T0 + n * STEP_US + skew_us, None), 0)
        timeline.add_time_pair(1, TimePair(T0 + n * STEP_US, pts(n), is_pose, has_own_pts=True))
    match = timeline.search_video(T0 + 60 * STEP_US, 1).match
    if abs(skew_us) > (100_000 if is_pose else 900_000):
        assert (match.frame.pts, match.time_from) == (pts(60), "pts")
        assert f"{abs(skew_us) / 1e6:.3f} s" in match.warnings[0].detail
        assert timeline.video_time(match.frame) == T0 + 60 * STEP_US
    else:
        assert (match.time_from, match.warnings) == ("st0604", ())


@pytest.mark.parametrize("own_pts", [True, False])
def test_packets_say_whose_pts_they_carry(own_pts):
    events = SourceReader(Options(), 2**20).feed_bytes(b"".join(feed(own_pts=own_pts)))
    assert {e.has_own_pts for e in events if isinstance(e, KlvPacket)} == {own_pts}


@pytest.mark.parametrize("ahead", [-120, -3, 3, 75, 120])
@pytest.mark.parametrize(("skew_us", "own_pts"), [(None, True), (0, True), (0, False)])
def test_a_file_matches_klv_that_is_muxed_early_or_late(ahead, skew_us, own_pts):
    result = from_file(feed(130, ahead, skew_us, own_pts))
    assert matched(result) == [pts(n) for n in range(130)]
    assert (warnings(result), result.faults) == (set(), [])


def test_live_klv_that_is_ahead_names_the_wait_that_it_needs():
    pieces = feed(80, ahead=30)[30:]
    fault = live(pieces).faults[5]
    assert fault.reason is Reason.NO_VIDEO_MATCH
    assert fault.detail.endswith("3.0 s ahead of the video, so set video_wait_s = 4")
    assert matched(live(pieces, video_wait_s=4)) == [pts(n) for n in range(30, 80)]


@pytest.mark.parametrize("read", [from_file, live])
@pytest.mark.parametrize("ahead", [-3, 0, 1])
@pytest.mark.parametrize("step_s", [-100, -10, 0, 10, 100])
def test_a_restart_that_reuses_the_pts_is_no_other_clock(read, ahead, step_s):
    result = read(feed(20, ahead, 0) + feed(20, ahead, 0, t0=T0 + step_s * 10**6))
    assert [frame.video.frame.time_us for frame in result.of(Frame)] == [
        frame.time_us for frame in result.frames
    ]
    assert (len(result.frames), warnings(result)) == (40, set())


@pytest.mark.parametrize("skew_us", [None, 18_000_000])
@pytest.mark.parametrize("step_s", [-100, 0, 100])
def test_a_file_matches_the_frames_on_both_sides_of_a_restart(skew_us, step_s):
    result = from_file(feed(30, 0, skew_us) + feed(5, 0, skew_us, t0=T0 + step_s * 10**6))
    assert matched(result) == [pts(n) for n in (*range(30), *range(5))]


@pytest.mark.parametrize("ahead", [-25, 0, 25])
@pytest.mark.parametrize("tells", [True, False], ids=["by a PMT", "unannounced"])
def test_a_file_s_video_is_followed_to_another_pid_and_back(ahead, tells):
    def pid_of(index):
        return 0x200 if 30 <= index < 60 else 0x100

    result = from_file(feed(90, ahead, pid_of=pid_of, tells=tells))
    assert [(f.video.frame.pid, f.video.frame.pts) for f in result.of(Frame)] == [
        (pid_of(n), pts(n)) for n in range(90)
    ]


def test_live_video_is_followed_to_another_pid_at_once():
    result = live(feed(pid_of=lambda n: 0x100 + (n >= 10) * 0x100))
    assert matched(result) == [pts(n) for n in range(40)]


def test_a_file_does_not_hold_frames_for_video_that_has_ended():
    pipeline = Pipeline(is_recording=True)
    mux = Muxer(program())
    data = mux.tables() + mux.video(0x100, b"\0\0\0\1\x09\xf0\0\0\1\x41" + bytes(50), 0, None, 0)
    for n in range(20):
        data += mux.klv(PID, range_set([SECTION], T0 + n * 10**6), n * 90_000, True)
    assert len(Result(pipeline.feed_bytes(data)).frames) == 18


@pytest.mark.parametrize("size", [188, 10**6])
@pytest.mark.parametrize("padding", range(110, 210, 7))
def test_h265_time_after_the_slices(size, padding):
    mux, reader = Muxer(program(stream_type=0x24)), SourceReader(Options(), 2**20)
    unit = H265_SLICE + b"\x9a" * padding + NANO_SUFFIX
    data = b"".join(mux.tables() + mux.video(0x100, unit, pts(n), None, 0) for n in range(4))
    events = [event for piece in cut(data, size) for event in reader.feed_bytes(piece)]
    assert [event.time_us for event in events] == [81_985_529_216_487] * 4


def ffmpeg_pictures(tmp_path, *coding, size="64x48"):
    """(PTS, DTS, bytes) of 20 pictures, in decoding order."""
    path = tmp_path / "video.ts"
    source = ["-f", "lavfi", "-i", f"testsrc=s={size}:r=10:d=2", "-pix_fmt", "yuv420p"]
    subprocess.run(
        [needs.program("ffmpeg"), "-v", "error", "-y", *source, *coding, path], check=True
    )
    with av.open(str(path)) as container:
        return [(p.pts, p.dts, bytes(p)) for p in container.demux() if p.size]


CODINGS = {
    0x1B: ["-c:v", "libx264", "-x264-params", "bframes=3:b-adapt=0"],
    0x24: ["-c:v", "libx265", "-x265-params", "bframes=3:b-adapt=0:log-level=none:pools=1"],
    0x02: ["-c:v", "mpeg2video", "-bf", "2"],
}


@pytest.mark.parametrize("stream_type", CODINGS)
def test_klv_without_a_pts_beside_real_b_frames(tmp_path, stream_type):
    pictures = ffmpeg_pictures(tmp_path, *CODINGS[stream_type])
    shown = sorted(shown for shown, _, _ in pictures)
    assert shown != [shown for shown, _, _ in pictures]
    mux = Muxer(program(stream_type=stream_type, own_pts=False))
    # As FFmpeg interleaves: by DTS.
    units = [(dts, 0, (data, at, dts, 0)) for at, dts, data in pictures]
    units += [(at, 1, range_set([SECTION], T0 + n * STEP_US)) for n, at in enumerate(shown)]
    pieces = [
        mux.tables() + (mux.klv(PID, unit, None, False) if is_klv else mux.video(0x100, *unit))
        for _, is_klv, unit in sorted(units)
    ]
    assert matched(from_file(pieces)) == shown


def test_a_pmt_that_changes_the_pid_the_codec_and_the_size(tmp_path):
    mux, pieces = Muxer(), []
    for half, (stream_type, size) in enumerate([(0x24, "64x48"), (0x1B, "96x64")]):
        pictures = ffmpeg_pictures(tmp_path, *CODINGS[stream_type], size=size)
        mux.programs, shift = [program(0x100 << half, stream_type)], 20 * half * TICKS
        shift -= pictures[0][0]
        for n, (at, dts, data) in enumerate(pictures, start=20 * half):
            pieces += [mux.tables(half), mux.video(0x100 << half, data, at + shift, dts + shift, 0)]
            pieces.append(mux.klv(PID, range_set([SECTION], T0 + n * STEP_US), n * TICKS, True))
    result = from_file(pieces)
    assert matched(result) == [n * TICKS for n in range(40)]
    assert [frame.parent_shape for frame in result.of(Frame)] == [(48, 64)] * 20 + [(64, 96)] * 20


def test_a_key_frame_is_whole_when_its_time_comes_last(tmp_path):
    pictures = ffmpeg_pictures(tmp_path, *CODINGS[0x24])
    mux, reader = Muxer(program(stream_type=0x24)), SourceReader(Options(), 2**20)
    reader.transport.keep_key_frames = True
    data = mux.tables() + b"".join(
        mux.video(0x100, unit + NANO_SUFFIX, at, dts, 0) for at, dts, unit in pictures
    )
    result = Result(event for piece in cut(data, 188) for event in reader.feed_bytes(piece))
    (key,) = result.of(KeyFrame)
    assert key.frame is result.of(VideoFrame)[0] and key.frame.time_us
    assert key.data == pictures[0][2] + NANO_SUFFIX
