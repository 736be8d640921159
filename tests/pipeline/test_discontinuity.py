import pytest

from rangefeed.pipeline.discontinuity import StreamClock, is_continuous, went_back


@pytest.mark.parametrize(
    ("step_us", "back", "continuous"),
    [
        (-1_000_001, True, False),
        (-1_000_000, False, True),
        (5_000_000, False, True),
        (5_000_001, False, False),
    ],
)
def test_the_bounds_of_reordering_and_of_a_gap(step_us, back, continuous):
    assert (went_back(step_us), is_continuous(step_us, 5_000_000)) == (back, continuous)


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        pytest.param([50, 50.5, 50.25, 51], 1, id="reordered"),
        pytest.param([50, 51, 50, 51], 2, id="a loop of one second"),
        pytest.param([50, 60, 900, 901], 11, id="a gap and then a cut"),
    ],
)
def test_stream_time_stands_still_across_a_discontinuity(stamps, seconds):
    clock = StreamClock()
    assert [clock.advance("video", stamp) for stamp in stamps][-1] == seconds
