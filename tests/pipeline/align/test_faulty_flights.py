"""However a flight's metadata is corrupted, each place is right, withheld or warned of."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rangefeed.codecs import st0601
from rangefeed.geometry import projective
from tests.support.flights import COUNT, OTHER_PID, POSE_PID, moments, outcomes

# What the checks' tolerances add up to at this flight's range of 700 m.
NEAR_M = 25
PLACE = ("sensor_latitude", "sensor_longitude", "sensor_hae_extended")
ANGLES = ("platform_heading", "platform_pitch_full", "platform_roll_full", "sensor_azimuth")
ANGLES += ("sensor_elevation", "sensor_roll")
VIEW = ("centre_latitude", "centre_longitude", "centre_hae", "slant_range")


def some(flown, rng):
    start = rng.randrange(COUNT)
    return flown[start : start + rng.choice([1, 1, 3, 12])]


def drop(moment, names):
    moment.values = {name: value for name, value in moment.values.items() if name not in names}


def no_fix(flown, rng):
    for m in some(flown, rng):
        m.values |= {"sensor_latitude": 0, "sensor_longitude": 0}


def position_leaps(flown, rng):
    """The producer works its centre out from the wrong position, so that is no help."""
    degrees = rng.choice([0.002, 0.05, 20])
    for m in some(flown, rng):
        for name in {"sensor_latitude", "centre_latitude"} & m.values.keys():
            m.values[name] -= degrees


def receiver_freezes(flown, rng):
    start = rng.randrange(3, COUNT)
    for m in flown[start:]:
        m.values |= {
            name: flown[start].values[name] for name in PLACE if name in flown[start].values
        }


def clock_in_seconds(flown, _):
    for m in flown:
        m.pose_time_us = round(m.pose_time_us, -6)


def angle_is_wrong(flown, rng):
    name = rng.choice(["platform_heading", "sensor_azimuth", "sensor_elevation"])
    degrees = rng.choice([2, 10, 45])
    for m in some(flown, rng):
        if name in m.values:
            m.values[name] += degrees


def height_in_feet(flown, _):
    for m in flown:
        if "sensor_hae_extended" in m.values:
            m.values["sensor_hae_extended"] /= 0.3048


def range_in_other_units(flown, rng):
    factor = rng.choice([1 / 0.3048, 100, 0.001])
    for m in flown:
        m.ranges, m.distance = m.ranges * factor, m.distance * factor


def video_rescaled(flown, rng):
    factor = rng.choice([0.5, 1.5, 3])
    for m in flown:
        m.transform = projective.scaling((factor, factor)) @ m.transform


def transform_in_millimetres(flown, _):
    for m in flown:
        m.transform = np.eye(3)


def other_sensor_on_our_pid(flown, rng):
    other_sensor(flown, rng, POSE_PID, rng.choice([0, 10_000]))


def pitch_is_never_sent(flown, _):
    for m in flown:
        drop(m, ["platform_pitch_full"])


def poses_are_lost(flown, rng):
    for m in some(flown, rng):
        m.has_pose = False


def other_sensor(flown, _, pid=OTHER_PID, later_us=0):
    for m, clean in zip(flown, moments(), strict=True):
        drop(clean, VIEW)
        values = clean.values | {"sensor_azimuth": 150, "time_us": m.pose_time_us + later_us}
        m.extra.append((pid, st0601.encode(values)))


def slow_position(flown, rng, names=PLACE):
    every = rng.choice([2, 5, 10])
    for index, m in enumerate(flown):
        if index % every and index < COUNT - 1:
            drop(m, names)


def slow_attitude(flown, rng):
    slow_position(flown, rng, ANGLES)


def slow_poses(flown, rng):
    every = rng.choice([2, 5])
    for index, m in enumerate(flown):
        m.has_pose &= index % every == 0 or index == COUNT - 1


def on_change(flown, _):
    held = {}
    for m in flown:
        sent = dict(m.values)
        drop(m, [name for name, value in sent.items() if held.get(name) == value])
        held |= sent if m.has_pose else {}


def full_pitch_stops(flown, _):
    for m in flown[1:]:
        if "platform_pitch_full" in m.values:
            m.values["platform_pitch"] = m.values.pop("platform_pitch_full")


HARMFUL = {
    no_fix: "no_fix",
    position_leaps: "position_jump",
    receiver_freezes: "pose_gap",
    clock_in_seconds: "pose_conflict",
    angle_is_wrong: "centre_mismatch",
    height_in_feet: "centre_mismatch",
    range_in_other_units: "slant_range_mismatch",
    video_rescaled: "transform_misfit",
    transform_in_millimetres: "transform_misfit",
    other_sensor_on_our_pid: "pose_conflict",
}
HARMLESS = [other_sensor, slow_position, slow_attitude, slow_poses, on_change, full_pitch_stops]


def test_a_clean_flight_is_right_and_quiet():
    assert all(error < 0.02 and not warnings for error, warnings in outcomes(moments()))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("habit", HARMLESS)
def test_a_producers_habit_costs_nothing(habit, seed):
    habit(flown := moments(), random.Random(seed))
    found = outcomes(flown)
    assert max(error for error, _ in found) < 6  # half a degree
    assert not any(warnings for _, warnings in found)


@pytest.mark.parametrize(("corrupt", "code"), HARMFUL.items())
def test_each_kind_is_named(corrupt, code):
    corrupt(flown := moments(), random.Random(1))
    assert any(code in warnings for _, warnings in outcomes(flown))


@settings(max_examples=100)
@given(
    st.lists(
        st.sampled_from([*HARMFUL, pitch_is_never_sent, poses_are_lost]), max_size=2, unique=True
    ),
    st.lists(st.sampled_from(HARMLESS), max_size=2, unique=True),
    st.integers(0, 10**6),
)
def test_every_place_is_right_withheld_or_warned_of(faults, habits, seed):
    flown, rng = moments(), random.Random(seed)
    for corrupt in (*faults, *habits):
        corrupt(flown, rng)
    found = enumerate(outcomes(flown))
    assert [
        (n, error) for n, (error, warned) in found if (error or 0) > NEAR_M and not warned
    ] == []
