"""Fills in the message fields that come from video matches, poses and registrations.

Each function turns one of the pipeline's records into a model, or into keyword arguments for one.
`messages.py` and `geo_messages.py` say what the fields mean.
"""

import itertools
import math
from typing import Any

from rangefeed.geometry import geodesy, geoid
from rangefeed.geometry.footprint import Corner
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline import quality
from rangefeed.pipeline.align.video_matching import VideoMatch
from rangefeed.pipeline.events import GroundPoint, GroundView, RegistrationEvent
from rangefeed.pipeline.pose import NoPose, Platform, Pose, Position
from rangefeed.products import geo_messages, messages

Fields = dict[str, Any]  # keyword arguments for a message's model


def video_used(match: VideoMatch | None) -> messages.VideoUsed | None:
    """Returns a message's `video`: the video frame that its measurement was matched to."""
    if match is None:
        return None
    rows, columns = match.frame.shape or (None, None)
    return messages.VideoUsed(
        source=match.source,
        pid=match.frame.pid,
        time_us=match.time_us,
        time_from=match.time_from,
        pts=match.frame.pts,
        offset_us=match.offset_us,
        rows=rows,
        columns=columns,
    )


def pose_used(pose: Pose) -> messages.PoseUsed:
    """Returns a message's `pose`: which pose was used, and how it was found."""
    return messages.PoseUsed(
        used="amended" if pose.amendment else "base",
        amend_index=pose.amendment.index if pose.amendment else None,
        algorithm=pose.amendment.algorithm if pose.amendment else None,
        standard=pose.standard.value,
        method=pose.method.value,
        age_us=pose.age_us,
        notes=list(pose.notes),
    )


def pose_fields(placed: GroundView | GroundPoint | NoPose) -> Fields:
    """Returns `pose` and `no_geolocation_reason`, of which exactly one is None."""
    if isinstance(placed, NoPose):
        return {"pose": None, "no_geolocation_reason": placed.reason}
    return {"pose": pose_used(placed.pose), "no_geolocation_reason": None}


def ground_point_fields(fix: GroundPoint | NoPose, has_sigma: bool) -> Fields:
    """Returns a `point` message's location and errors, or nothing if it was not located."""
    if isinstance(fix, NoPose):
        return {}
    latitude, longitude, height = geodesy.to_geodetic(fix.ecef).tolist()
    fields: Fields = {
        "latitude": latitude,
        "longitude": longitude,
        "height": height,
        "height_msl": height - geoid.undulation(latitude, longitude),
        "known_errors": ["range"] * has_sigma + list(fix.pose.known_errors),
        "unknown_errors": ["range"] * (not has_sigma) + list(fix.pose.unknown_errors),
    }
    if found := fix.accuracy:
        ellipse = messages.Ellipse(
            semi_major=found.semi_major, semi_minor=found.semi_minor, azimuth=found.azimuth
        )
        fields |= {"ce90": found.ce90, "le90": found.le90, "ellipse": ellipse}
        fields["covariance"] = found.covariance.tolist()
    return fields


def _place_fields(place: Position | None) -> Fields:
    """Returns the fields of a `Place`, or nothing if the position is not known."""
    if place is None:
        return {}
    return {
        "latitude": place.latitude,
        "longitude": place.longitude,
        "height": place.hae,
        "height_msl": place.msl,
        "sent_datum": place.datum and place.datum.value,
    }


def _attitude_fields(platform: Platform) -> Fields:
    return _place_fields(platform.position) | platform.angles._asdict()


def _polygon(corners: tuple[Corner, ...] | None) -> geo_messages.Polygon | None:
    """Returns a footprint as GeoJSON, or None unless all four corners are on the ground."""
    known = [corner for corner in corners or () if corner]
    if len(known) < 4:
        return None
    # Keep longitudes within 180° of the first, so that the antimeridian does not cut the ring.
    start = known[0][1]
    ring = [
        (start + math.remainder(longitude - start, 360), latitude) for latitude, longitude in known
    ]
    ring.append(ring[0])
    # GeoJSON's outer rings run anticlockwise, which is when the shoelace formula is positive.
    twice_area = sum(
        (x1 - start) * y2 - (x2 - start) * y1 for (x1, y1), (x2, y2) in itertools.pairwise(ring)
    )
    return geo_messages.Polygon(coordinates=[ring if twice_area >= 0 else ring[::-1]])


def platform_fields(platform: Platform) -> Fields:
    """Returns the fields of a `platform` message, except those of every `Message`."""
    return _attitude_fields(platform) | {
        "time_us": platform.time_us,
        "standard": platform.standard.value,
        "identity": platform.identity,
        "slant_range": platform.slant_range,
        "centre": _place_fields(platform.coverage.centre) or None,
        "centre_is_computed": platform.coverage.centre_is_computed,
        "footprint": _polygon(platform.coverage.footprint),
        "footprint_is_computed": platform.coverage.footprint_is_computed,
        "pid": platform.stream.pid,
        "service": platform.stream.service,
        "warnings": quality.codes(platform.warnings),
    }


def _column(table: Floats | None, index: int) -> Floats | None:
    return None if table is None else table[:, index]


def registration_fields(event: RegistrationEvent) -> Fields:
    """Returns the fields of a `registration` message, except those of every `Message`."""
    registration, result = event.registration, event.registration.result
    residuals = registration.residuals(event.video_shape)
    # ST 1601 has an array for each quantity, and the message has an object for each tie point.
    columns = {
        "row": _column(result.pixels, 0),
        "column": _column(result.pixels, 1),
        "second_row": _column(result.second_pixels, 0),
        "second_column": _column(result.second_pixels, 1),
        "latitude": _column(result.ground, 0),
        "longitude": _column(result.ground, 1),
        "height": result.heights,
        "pixel_covariance": result.pixel_covariances,
        "second_pixel_covariance": result.second_pixel_covariances,
        "ground_covariance": result.ground_covariances,
        "residual_before": residuals.before,
        "residual_after": residuals.after,
    }
    count = result.tie_point_count
    lists = [
        [None] * count if column is None or isinstance(column, NoPose) else column.tolist()
        for column in columns.values()
    ]
    reasons = [r.reason for r in (residuals.before, residuals.after) if isinstance(r, NoPose)]
    return {
        "time_us": registration.time_us,
        "algorithm": result.algorithm,
        "algorithm_version": result.algorithm_version,
        "version": result.version,
        "configuration": result.configuration and str(result.configuration),
        "second_image": result.second_image,
        "amend_index": registration.amend_index,
        "tie_points": [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)],
        "no_residual_reason": reasons[0] if reasons else None,
        "base": registration.base and _attitude_fields(registration.base),
        "amended": registration.amended and _attitude_fields(registration.amended),
        "warnings": quality.codes(registration.warnings),
    }
