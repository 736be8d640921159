"""Line scanners on wobbling platforms, and ground that they see."""

import math

import numpy as np

from rangefeed.geometry.ground_systems import LocalFrame
from rangefeed.geometry.line_scanner import LineScanner
from rangefeed.geometry.rotation import from_angles
from rangefeed.geometry.trajectory import Trajectory

SITE = LocalFrame.east_north_up(48.08, 11.28, 600.0)
NED_TO_ENU = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
MOMS_HEIGHT, MOMS_SPEED, MOMS_PIXEL, MOMS_TILT = 296e3, 7400.0, 13.5, 21.9


def pose(time, height, speed, wobble_deg, heading=30.0, site=SITE):
    """Returns the ECEF position and attitude of a platform that is over the site at time 0."""
    track = math.radians(heading)
    local = [speed * time * math.sin(track), speed * time * math.cos(track), height]
    yaw, pitch, roll = wobble_deg * np.sin(np.array([0.7, 1.1, 1.7]) * time + [0, 1, 2])
    attitude = site.rotation @ NED_TO_ENU @ from_angles(heading + yaw, pitch, roll)
    return site.to_ecef(np.array(local)), attitude


def flight(times, *args, **kwargs):
    return Trajectory(times, *zip(*(pose(time, *args, **kwargs) for time in times), strict=True))


def moms(tilt_deg):
    """Returns the MOMS-02 scanner in orbit, with 13.5 m pixels and a wobble of about four."""
    trajectory = flight(np.arange(-25, 25, 0.1), MOMS_HEIGHT, MOMS_SPEED, 0.01)
    tilt = math.radians(tilt_deg)
    period = MOMS_PIXEL / MOMS_SPEED
    over_site = -MOMS_HEIGHT * math.tan(tilt) / MOMS_SPEED
    focal = MOMS_HEIGHT / math.cos(tilt) / MOMS_PIXEL
    return LineScanner(
        trajectory, over_site - 4000 * period, period, 6000, focal, lines=8000, tilt_deg=tilt_deg
    )


def airborne(site=SITE, **changes):
    """Returns a scanner at 1000 m, with 0.5 m pixels and 30 unevenly spaced poses a second."""
    times = np.arange(-6, 6, 1 / 30) + np.random.default_rng(1).uniform(-0.008, 0.008, 360)
    settings = {"first_line_time": -5.0, "line_period": 0.01, "columns": 1000, "focal": 2000.0}
    trajectory = flight(times, 1000.0, 50.0, 0.3, site=site)
    return LineScanner(trajectory, **settings | {"lines": 1000} | changes)


def ground(half_width, relief, count=2000, site=SITE, seed=2):
    box = np.array([half_width, half_width, relief])
    return site.to_ecef(np.random.default_rng(seed).uniform(-box, box, (count, 3)))
