"""Reads CSV tables of a sensor's position and attitude over time.

Angles are in degrees, and the height is in metres above the WGS84 ellipsoid. Heading, pitch and
roll are those of the sensor itself, relative to north, east and down.
"""

from pathlib import Path

from rangefeed.config.text_files import Notify
from rangefeed.files.tables.csv_tables import read_table
from rangefeed.geometry import geodesy
from rangefeed.geometry.rotation import from_angles
from rangefeed.geometry.sensor import Floats

COLUMNS = ("latitude", "longitude", "height", "heading", "pitch", "roll")


def read_poses(path: Path, notify: Notify, on_bad_row: Notify) -> dict[float, tuple[float, ...]]:
    """Returns each row's values of `COLUMNS`, keyed by its time in seconds.

    A bad row is left out, and its problem is passed to `on_bad_row`, which may raise.
    """
    samples: dict[float, tuple[float, ...]] = {}
    for row in read_table(path, ("time", *COLUMNS), notify):
        time, pose, problem = row.numbers[0], row.numbers[1:], row.problem
        if not (problem or is_on_earth(*pose[:2])):
            problem = "latitude or longitude is out of range"
        if not problem and samples.setdefault(time, pose) != pose:
            problem = f"time {time} already has another pose"
        if problem:
            on_bad_row(f"{path}, line {row.line}: {problem}")
    return samples


def is_on_earth(latitude: float, longitude: float) -> bool:
    """Whether both angles are in range. Longitude may be up to 360° either way."""
    return abs(latitude) <= 90 and abs(longitude) <= 360


def to_ecef(
    latitude: float, longitude: float, height: float, heading: float, pitch: float, roll: float
) -> tuple[Floats, Floats]:
    """Returns a pose's ECEF position, and the rotation from the sensor's axes to ECEF."""
    attitude = geodesy.ned_to_ecef(latitude, longitude) @ from_angles(heading, pitch, roll)
    return geodesy.to_ecef(latitude, longitude, height), attitude
