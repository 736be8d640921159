"""Writes the results of stereo intersection as CSV, and judges which of them to distrust."""

import csv
import io
from collections.abc import Sequence

import numpy as np

from rangefeed.geometry import geodesy
from rangefeed.geometry.intersection import Intersection

# The columns, with the format of each. Sigmas and covariances are in east, north and up.
_FORMATS = {
    "latitude": ".9f",
    "longitude": ".9f",
    **dict.fromkeys(["ellipsoid_height", "ecef_x", "ecef_y", "ecef_z"], ".4f"),
    **dict.fromkeys(["sigma_east", "sigma_north", "sigma_up"], ".4f"),
    **dict.fromkeys(["cov_ee", "cov_en", "cov_eu", "cov_nn", "cov_nu", "cov_uu"], ".6g"),
    "residual_px": ".4f",
}
# Four image coordinates fix three unknowns, which leaves one degree of freedom. A true match
# exceeds five sigmas less than once in a million, so false alarms are rare even in a long table.
_MAX_SIGMAS = 5
# A spreadsheet runs a cell that starts with one of these, or its full-width form, as a formula.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def describe_problem(found: Intersection, index: int) -> str:
    """Says what is wrong with the point at `index`. Returns an empty string if nothing is."""
    if np.isnan(found.misfit[index]):
        return "the rays are parallel, or do not meet where both sensors see"
    if found.misfit[index] > _MAX_SIGMAS:
        residual = np.linalg.norm(found.residuals[index])
        return (
            f"large residual of {residual:.1f} px, over {_MAX_SIGMAS} times sigma_px: "
            "the match or a sensor's pose is wrong"
        )
    return ""


def to_csv(ids: Sequence[str], problems: Sequence[str], found: Intersection) -> str:
    """Returns the table, with a row for every point. One that failed has no numbers."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # A spreadsheet may split at semicolons and tabs too, and find a formula after one.
    quoting = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerow(["id", *_FORMATS, "problem"])
    for index, (name, problem) in enumerate(zip(ids, problems, strict=True)):
        cells = [""] * len(_FORMATS) if np.isnan(found.misfit[index]) else _cells(found, index)
        label = f"'{name}" if name.startswith(_FORMULA_STARTS) else name
        (quoting if {";", "\t"} & {*name, *problem} else writer).writerow([label, *cells, problem])
    return text.getvalue()


def _cells(found: Intersection, index: int) -> list[str]:
    """Formats one point's numbers, with its covariance rotated from ECEF to east, north and up."""
    place = geodesy.to_geodetic(found.points[index])
    axes = geodesy.enu_to_ecef(place[0], place[1])
    covariance = axes.T @ found.covariance[index] @ axes
    values = [
        *place,
        *found.points[index],
        *np.sqrt(covariance.diagonal()),
        *covariance[np.triu_indices(3)],
        np.linalg.norm(found.residuals[index]),
    ]
    return [format(value, spec) for value, spec in zip(values, _FORMATS.values(), strict=True)]
