"""Pairing key frames with range frames, and decoding them."""

from dataclasses import replace

import av
import cv2
import numpy as np
import pytest

from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.ingest.ingested import KeyFrame
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.web import video_panel
from rangefeed.service.web.frame_cache import FrameCache
from rangefeed.service.web.video_panel import KeyFramePairer
from rangefeed.service.web.wire import downsample
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support.needs import corpus

SIMULATION = Simulation(Flight((12, 16), (48, 64)))


def events_of(data):
    pipeline = Pipeline()
    pipeline.keep_key_frames(True)
    events = [*pipeline.feed_bytes(data), *pipeline.finish()]
    return ([e for e in events if isinstance(e, kind)] for kind in (KeyFrame, Frame))


@pytest.fixture(scope="module")
def key_and_range_frames():
    keys, frames = events_of(b"".join(chunk for _, chunk in SIMULATION.chunks(14)))
    return keys[1], [downsample(FrameCache(0).wrap(None, frame)) for frame in frames]


def test_the_matched_frame_is_paired_whichever_comes_first(key_and_range_frames):
    key, displays = key_and_range_frames
    pairer = KeyFramePairer(100_000)
    assert [pairer.add_range_frame(each) for each in displays[9:12]] == [None] * 3
    assert pairer.add_key_frame(key, SIMULATION.time_us(10)).display is displays[10]
    pairer = KeyFramePairer(100_000)
    assert pairer.add_key_frame(key, SIMULATION.time_us(10)) is None
    assert pairer.add_range_frame(displays[9]) is None
    assert pairer.add_range_frame(displays[10]).display is displays[10]


def test_slower_range_gives_its_nearest_frame_within_the_tolerance(key_and_range_frames):
    key, displays = key_and_range_frames
    for tolerance_us, expected in [(100_000, displays[9]), (99_999, None)]:
        pairer = KeyFramePairer(tolerance_us)
        pairer.add_range_frame(displays[9])
        assert pairer.add_key_frame(key, SIMULATION.time_us(10)) is None
        pair = pairer.add_range_frame(displays[12])
        assert (pair and pair.display) is expected


@pytest.mark.parametrize("name", ["h264_klv.ts", "h265_tricky_klv.ts", "aphill_klv_10s.ts"])
def test_other_encoders_key_frames_look_as_ffmpeg_shows_them(name):
    path = corpus(f"recordings/{name}")
    (key, *_), _ = events_of(path.read_bytes())
    picture = video_panel.key_frame_to_jpeg(key)
    with av.open(str(path)) as container:
        frame = next(f for f in container.decode(video=0) if f.pts == key.frame.pts)
    expected = frame.reformat(*picture.shape[::-1], "bgr24").to_ndarray()
    shown = cv2.imdecode(np.frombuffer(picture.jpeg, np.uint8), cv2.IMREAD_COLOR)
    assert np.abs(shown.astype(int) - expected).mean() < 5


def test_a_damaged_or_huge_key_frame_is_explained(key_and_range_frames):
    key, _ = key_and_range_frames
    with pytest.raises(video_panel.PictureError, match="key frame"):
        video_panel.key_frame_to_jpeg(replace(key, data=key.data[:20]))
    with pytest.raises(video_panel.PictureError, match="too large"):
        video_panel.key_frame_to_jpeg(replace(key, frame=key.frame._replace(shape=(8000, 8000))))
