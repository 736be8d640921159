import json

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from rangefeed.codecs import st1202
from rangefeed.codecs.faults import Reason
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products import preview
from rangefeed.products.maker import DEFAULT_NAMES, ProductMaker
from rangefeed.products.summary import summarise
from tests.support.products import products as all_products
from tests.support.streams import T0, flight, frame_sets, pack, range_set, scene

SHIFT = np.array([[4.0, 0, 10], [0, 4, 20], [0, 0, 1]])


def products(data, **options):
    made = all_products(data, DEFAULT_NAMES, **options)
    return {name: each[0] for name, each in made.items()} | {"faults": made["faults"]}


def with_transform(coefficients, kind=2):
    return range_set(
        [pack((1, 1), scene())], transformation=st1202.Transformation(coefficients, kind)
    )


def test_range_holds_all_of_frame_and_the_arrays():
    made = products(frame_sets(transform=SHIFT)[0])
    frame, message = made["frame"], made["range"]
    assert (
        frame.items()
        >= {"schema": 1, "source": "uav", "time_us": T0, "rows": 24, "columns": 32}.items()
    )
    assert frame["range_median"] == pytest.approx(np.nanmedian(scene()), abs=0.01)
    assert frame["valid_share"] == 767 / 768
    assert all(message[name] == value for name, value in frame.items() if name != "id")
    np.testing.assert_allclose(message["range"], scene(), atol=0.01)
    np.testing.assert_allclose(message["transform"], SHIFT)


def test_a_frame_with_no_values_is_strict_json():
    made = products(range_set([pack((1, 1), [[np.nan]])]))
    assert (made["frame"]["range_min"], made["frame"]["valid_share"]) == (None, 0)
    assert json.dumps(made["frame"], allow_nan=False)
    assert made["preview"].startswith(b"\x89PNG")


def test_aligned_is_cropped_and_scaled_on_the_parent_grid():
    made = products(frame_sets(transform=SHIFT)[0])
    assert (made["aligned"]["offset"], made["aligned"]["scale"]) == ([10, 20], 4)
    np.testing.assert_array_equal(made["aligned"]["range"], made["range"]["range"])
    full = products(frame_sets(transform=SHIFT)[0], aligned_scale=1, video_size=(50, 60))["aligned"]
    np.testing.assert_array_equal(
        full["range"], np.kron(made["range"]["range"], np.ones((4, 4)))[:40, :40]
    )


@pytest.mark.parametrize(
    "packet",
    [
        with_transform((1, 0, 0, 0, 1, 0, 0, 0)),
        with_transform((0, 2, 0, 1, -1, 0, 0, 0)),
        with_transform((0, 0, 0, 0, 0, 0, -0.1, 0)),
        with_transform((-1e300, 0, 0, 0, -1e300, 0, 0, 0)),
        with_transform((np.nan,) * 8),
        with_transform((0,) * 8, kind=4),
    ],
    ids=["zero", "rank one", "horizon", "huge", "nan", "optical"],
)
def test_an_unusable_transform_is_a_fault_and_range_still_goes_out(packet):
    made = products(packet)
    assert (made["faults"], "aligned" in made, made["range"]["transform"]) == (
        [Reason.BAD_TRANSFORM],
        False,
        None,
    )


def test_a_great_magnification_gives_a_bounded_image():
    made = products(with_transform((-1e5, 0, 0, 0, -1e5, 0, 0, 0)), aligned_scale=2000)
    assert made["aligned"]["range"].size <= 16 * 2**20


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"transform_axes": "column_row"}, [[4, 0, 20], [0, 4, 10]]),
        ({"transform_first_pixel": 0}, [[4, 0, 8.5], [0, 4, 18.5]]),
        (
            {
                "transform_units": "mm",
                "range_pixel_mm": 1,
                "video_pixel_mm": 0.5,
                "video_size": (400, 600),
            },
            [[8, 0, 200 + 20 - 96], [0, 8, 300 + 40 - 128]],
        ),
    ],
)
def test_other_transform_conventions(options, expected):
    made = products(frame_sets(transform=SHIFT)[0], **options)
    np.testing.assert_allclose(made["range"]["transform"][:2], expected, atol=1e-9)


@given(
    arrays(
        np.float32,
        array_shapes(min_dims=2, max_dims=2),
        elements=st.floats(-9, 9e3, width=32)
        | st.floats(allow_infinity=False, width=32)
        | st.just(np.nan),
    )
)
def test_summary_is_numpys(ranges):
    known = ranges[~np.isnan(ranges)].astype(float)
    expected = (known.min(), np.median(known), known.max()) if len(known) else (None,) * 3
    assert summarise(ranges) == (*expected, len(known) / ranges.size)


@pytest.mark.parametrize("misled", [False, True])
def test_the_median_of_a_large_frame_is_exact_even_if_the_sample_misleads(misled):
    ranges = np.random.default_rng(0).normal(0, 50, (300, 301)).astype(np.float32)
    ranges[::7, ::3] = -np.nan
    if misled:
        ranges.ravel()[:: ranges.size // 1024 | 1] = 1e6
    known = ranges[~np.isnan(ranges)].astype(float)
    assert summarise(ranges)[:3] == (known.min(), np.median(known), known.max())


def preview_times(source, frames_per_s=32, is_behind=False):
    pipeline = Pipeline(source)
    maker = ProductMaker(pipeline, ["preview"])
    maker.is_behind = is_behind
    return [
        index / frames_per_s
        for index, packet in enumerate(flight(128))
        for event in pipeline.feed_datagrams([packet], index / frames_per_s)
        for _ in maker.make(event)
    ]


def test_a_source_that_is_behind_draws_a_preview_every_ten_seconds():
    assert preview_times("uav1", frames_per_s=1, is_behind=True) == list(range(0, 128, 10))


def test_sources_that_start_together_draw_a_preview_a_second_at_different_times():
    first, second = preview_times("uav1"), preview_times("uav2")
    assert set(first) & set(second) == {0}
    assert np.diff(first[1:]).tolist() == np.diff(second[1:]).tolist() == [1, 1, 1]


@pytest.mark.parametrize("values", [[-3e38, 3e38], [0, 1e-44]], ids=["vast", "tiny"])
def test_a_preview_of_any_span_keeps_black_for_gaps(values):
    png = preview.render(np.array([[*values, np.nan]], np.float32), None)
    row = cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR)[0]
    assert [pixel.any() for pixel in row[[10, 128, 250]]] == [True, True, False]


@pytest.mark.parametrize("shape", [(1, 1), (1, 5000), (5000, 2), (600, 800)])
def test_previews_of_any_shape_are_small_pictures(shape):
    png = preview.render(np.full(shape, 5, np.float32), "SECRET\n" * 500)
    assert max(cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR).shape) < 700
