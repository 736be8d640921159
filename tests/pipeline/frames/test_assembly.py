import numpy as np
import pytest

from rangefeed.codecs import st1002
from rangefeed.codecs.faults import Reason
from rangefeed.codecs.limits import Limits
from rangefeed.pipeline.events import Point
from rangefeed.pipeline.frames.assembler import DroppedFrame
from rangefeed.pipeline.pipeline import Pipeline
from tests.support.streams import Result, flight, frame_sets, pack, range_set, run, transport


def strips(index, **encoding):
    return frame_sets(index, set_per_strip=True, **encoding)


def test_a_frame_goes_out_with_its_last_section_in_any_order():
    pipeline, (a, b, c, d), other = Pipeline(), strips(0), strips(1)
    assert not list(pipeline.feed_datagrams([c, other[0], a, d]))
    result = Result(pipeline.feed_datagrams([b]))
    assert result.indices == [0]
    result.assert_true_to_scene()


@pytest.mark.parametrize("vertical", [False, True])
def test_an_incomplete_frame_goes_out_flagged_after_the_timeout(vertical):
    pipeline, partial = Pipeline(), strips(1, vertical=vertical)
    assert Result(
        pipeline.feed_datagrams([*strips(0, vertical=vertical), partial[0], *partial[2:]], 10)
    ).indices == [0]
    assert not list(pipeline.tick(10.9))
    result = Result(pipeline.tick(11))
    (frame,) = result.frames
    assert (frame.missing_sections, result.reasons) == ((2,), [Reason.INCOMPLETE])
    gap = np.s_[:, 8:16] if vertical else np.s_[6:12]
    assert np.isnan(frame.range[gap]).all() and np.isnan(frame.sigma[gap]).all()
    assert np.isnan(frame.range).sum() <= frame.range[gap].size + 1
    result.assert_true_to_scene()
    assert Result(pipeline.feed_datagrams([partial[1]], 11.5)).reasons == [Reason.LATE]
    assert not list(pipeline.finish(20))


def test_without_an_earlier_frame_it_is_dropped_and_counted():
    result = run(strips(0)[1:])
    assert (result.frames, len(result.of(DroppedFrame))) == ([], 1)


def test_sizes_from_another_layout_are_not_used():
    result = run([*strips(0), *frame_sets(1, (40, 32), set_per_strip=True)[1:]])
    assert (result.indices, len(result.of(DroppedFrame))) == ([0], 1)


def test_sizes_may_be_pieced_together_from_incomplete_frames():
    assert run([*strips(0)[1:], *strips(1)[:-1]]).indices == [1]


def test_without_a_clock_newer_frames_time_a_frame_out():
    result = run([*strips(0), *strips(1)[1:], *flight(20, first=2)])
    assert result.indices.index(1) == 11  # once a frame is over a second newer


def test_duplicates_are_counted_and_change_nothing():
    first, second = strips(0), strips(1)
    result = run([first[0], *first, *second, first[2], *second])
    assert (result.indices, set(result.reasons)) == ([0, 1], {Reason.DUPLICATE})
    assert sum(fault.count for fault in result.faults) == 6


def test_a_clock_that_jumps_back_loses_nothing():
    result = run(flight(3, first=500) + flight(3))
    assert (result.indices, result.reasons) == ([500, 501, 502, 0, 1, 2], [Reason.CLOCK_JUMP])


def test_a_recording_played_twice_gives_its_frames_twice():
    assert run(transport(flight(3)) * 2).indices == [0, 1, 2, 0, 1, 2]


@pytest.mark.parametrize("per_strip", [False, True])
def test_a_short_loop_with_no_gap_at_its_seam_loses_nothing(per_strip):
    assert run(flight(3, set_per_strip=per_strip) * 3).indices == [0, 1, 2] * 3


def test_a_late_copy_of_the_first_frame_is_no_loop():
    assert run(flight(3) + flight(1) + flight(2, first=3)).indices == [0, 1, 2, 3, 4]


def test_a_frozen_clock_loses_no_new_image():
    result = run([range_set([pack((1, 1), [[value]])]) for value in (1.0, 2.0, 2.0)])
    assert [frame.range.item() for frame in result.frames] == [1, 2]


def test_strips_must_fit_together():
    result = run(range_set([pack((1, 1), [[1.0]]), pack((1, 2), [[1.0, 2.0]])], grid=(1, 2)))
    assert (result.frames, result.reasons) == ([], [Reason.BAD_LAYOUT])


def test_a_bad_section_costs_only_its_strip():
    good = [pack((1, n), [[float(n)]]) for n in (1, 2)]
    result = run(
        [range_set(good, 1, grid=(1, 2)), range_set([good[0], good[1][:-3]], 2, grid=(1, 2))]
    )
    np.testing.assert_array_equal(result.frames[1].range, [[1], [np.nan]])


def test_open_frames_are_bounded_in_number_and_bytes():
    never_whole = [range_set([pack((1, 1), np.ones((10, 10)))], n, grid=(1, 2)) for n in range(100)]
    assert len(Result(Pipeline().feed_datagrams(never_whole)).of(DroppedFrame)) == 100 - 16
    assert (
        len(
            Result(Pipeline(limits=Limits(packet_bytes=1000)).feed_datagrams(never_whole)).of(
                DroppedFrame
            )
        )
        > 95
    )


def test_points_at_one_time_are_kept_and_repeats_are_not():
    first, second = (
        range_set([], point=st1002.SinglePoint(900.0, row=row, column=1.0)) for row in (1.0, 2.0)
    )
    assert [point.measurement.row for point in run([first, second, first]).of(Point)] == [1, 2]
