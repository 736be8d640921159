"""Range frames against video frames, whichever comes first."""

import pytest

from rangefeed.codecs import st0601, st1002, video
from rangefeed.codecs.faults import Reason
from rangefeed.codecs.mpegts import psi
from rangefeed.codecs.mpegts.mux import Muxer, klv_stream
from rangefeed.pipeline.events import Frame, Point
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support.streams import PID, T0, Result, flight, pack, range_set, run, transport

FRAME_US, FRAME_TICKS = 40_000, 3600
HEADS = {
    0x1B: (video.Codec.H264, b"\0\0\0\1\x09\xf0", b"\0\0\1\x41"),
    0x24: (video.Codec.H265, b"\0\0\0\1\x46\1\x50", b"\0\0\1\x02\1"),
}


class Feed:
    def __init__(self, stream_type=0x1B, first_pts=0, stamped=lambda index: True):
        self.mux = Muxer(
            psi.Program(
                1, 0x1000, 0x100, (psi.ElementaryStream(0x100, stream_type), klv_stream(PID, True))
            )
        )
        self.heads, self.first_pts, self.stamped = HEADS[stream_type], first_pts, stamped

    def pts(self, index):
        return (self.first_pts + index * FRAME_TICKS) % 2**33

    def picture(self, index, decoded=None):
        codec, delimiter, first_slice = self.heads
        stamp = video.encode_time_sei(codec, T0 + index * FRAME_US) if self.stamped(index) else b""
        unit = delimiter + stamp + first_slice + b"\x9a" * 700
        return self.mux.tables() + self.mux.video(
            0x100, unit, self.pts(index), decoded and self.pts(decoded), 0
        )

    def range(self, after_us, index=0):
        return self.mux.tables() + self.mux.klv(
            PID, range_set([pack((1, 1), [[1.0] * 60])], T0 + after_us), self.pts(index), True
        )

    def pose(self, index):
        return self.mux.klv(
            PID, st0601.encode({"time_us": T0 + index * FRAME_US}), self.pts(index), True
        )


def matches(events):
    return [
        frame.video and (frame.video.frame.pts, frame.video.offset_us)
        for frame in Result(events).of(Frame)
    ]


@pytest.mark.parametrize("stream_type", HEADS)
def test_the_wait_ends_as_soon_as_no_frame_can_be_nearer(stream_type):
    feed, pipeline = Feed(stream_type), Pipeline()
    assert matches(pipeline.feed_datagrams([feed.picture(0), feed.range(0)])) == [(0, 0)]
    assert matches(pipeline.feed_datagrams([feed.range(70_000), feed.picture(1)])) == []
    assert matches(pipeline.feed_datagrams([feed.picture(2)])) == [(2 * FRAME_TICKS, 10_000)]
    assert matches(pipeline.feed_datagrams([feed.picture(3), feed.range(85_000)])) == [
        (2 * FRAME_TICKS, -5000)
    ]


def test_a_range_frame_that_comes_before_any_video_is_matched():
    feed = Feed()
    assert matches(Pipeline().feed_datagrams([feed.range(0), feed.picture(0)])) == [(0, 0)]


def test_a_b_frame_that_comes_after_later_pictures_is_waited_for():
    feed, pipeline = Feed(first_pts=90_000), Pipeline()
    early = [feed.picture(1, 1), feed.picture(4, 2), feed.range(3 * FRAME_US + 1000)]
    assert matches(pipeline.feed_datagrams(early)) == []
    assert matches(pipeline.feed_datagrams([feed.picture(3, 3), feed.picture(7, 4)])) == [
        (feed.pts(3), -1000)
    ]


@pytest.mark.parametrize(
    "stamped", [lambda index: False, lambda index: index == 0], ids=["never", "key frames"]
)
def test_without_st0604_the_pts_times_video_across_its_wrap(stamped):
    feed = Feed(first_pts=2**33 - 2 * FRAME_TICKS, stamped=stamped)
    parts = [
        feed.picture(0),
        feed.pose(0),
        *map(feed.picture, range(1, 6)),
        feed.range(3 * FRAME_US + 9000, index=5),
    ]
    assert matches(run(b"".join(parts)).events) == [(FRAME_TICKS, -9000)]


def test_the_wait_is_bounded_and_the_unmatched_are_counted():
    feed, pipeline = Feed(), Pipeline()
    assert matches(pipeline.feed_datagrams([feed.picture(0), feed.range(300_000)], 10.0)) == []
    assert matches(pipeline.tick(10.49)) == []
    result = Result(pipeline.tick(10.5))
    assert (matches(result.events), result.reasons) == ([None], [Reason.NO_VIDEO_MATCH])


def test_no_frame_waits_on_a_stream_without_video_or_whose_video_has_stopped():
    result = Result(Pipeline().feed_datagrams([transport(flight(2))]))
    assert (result.indices, result.faults) == ([0, 1], [])
    feed, pipeline = Feed(), Pipeline()
    list(pipeline.feed_datagrams([feed.picture(0)], 10.0))
    assert matches(pipeline.feed_datagrams([feed.range(3_000_000, index=75)], 13.0)) == [None]


def test_video_that_is_far_off_by_pts_too_delays_a_frame_only_until_its_next_picture():
    feed, pipeline = Feed(), Pipeline()
    far = feed.range(10**9, index=25_000)
    assert matches(pipeline.feed_datagrams([feed.picture(0), far], 10.0)) == []
    assert matches(pipeline.feed_datagrams([feed.picture(1)], 10.04)) == [None]


def test_video_that_is_declared_but_absent_delays_only_the_first_frame():
    feed, pipeline = Feed(), Pipeline()
    assert matches([*pipeline.feed_datagrams([feed.range(0)], 10.0), *pipeline.tick(10.11)]) == [
        None
    ]
    assert matches(pipeline.feed_datagrams([feed.range(200_000)], 10.2)) == [None]


def test_video_in_another_source():
    feed, camera, lidar = Feed(), Pipeline("camera"), Pipeline("lidar", Options())
    lidar.follow(camera)
    list(camera.feed_datagrams([feed.picture(0)]))
    assert matches(lidar.feed_datagrams([range_set([pack((1, 1), [[1.0]])], T0 + FRAME_US)])) == []
    list(camera.feed_datagrams([feed.picture(1)]))
    (frame,) = Result(lidar.tick(0.01)).of(Frame)
    assert (frame.video.source, frame.video.offset_us) == ("camera", 0)


@pytest.mark.parametrize("stamps", [True, False])
def test_real_h264_with_b_frames(stamps):
    simulation = Simulation(
        Flight((8, 8), (48, 64)), b_frames=2, video_time_stamps=stamps, first_pts=2**33 - 30_000
    )
    result = run(b"".join(data for _, data in simulation.chunks(9)))
    assert matches(result.events) == [(simulation.pts(index) % 2**33, 0) for index in range(9)]
    assert result.of(Point)[0].measurement == st1002.SinglePoint(
        pytest.approx(690, abs=30), 0.25, 24, 32
    )
