"""Writes a flight as one GeoJSON FeatureCollection (RFC 7946), with a feature on each line.

The property `kind` tells the features apart:

  footprint    the ground that the camera saw at one time
  point        a single-point range measurement
  track        a source's whole path: a LineString, or a Point if it has only one position

A GeoJSON position is longitude, latitude and, optionally, height above the WGS84 ellipsoid.
"""

import json
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import BinaryIO

from rangefeed.files.export.annotations import FileAnnotations
from rangefeed.products.geo_messages import PlatformMessage
from rangefeed.products.messages import Message, PointMessage

_POINT_PROPERTIES = {"range", "sigma", "ce90", "le90"}
_COMMON_PROPERTIES = {"source", "time_us", "security", "warnings"}


class GeoJsonWriter:
    """Writes footprints and points as they come, and holds each source's track until `close`."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._file.write(b'{"type":"FeatureCollection","features":[')
        self._separator = "\n"
        self._tracks: defaultdict[str, list[list[float]]] = defaultdict(list)
        self._annotations: defaultdict[str, FileAnnotations] = defaultdict(FileAnnotations)

    def add(self, message: Message) -> None:
        if isinstance(message, PlatformMessage):
            self._extend_track(message)
            if message.footprint:
                properties = message.model_dump(include=_COMMON_PROPERTIES)
                self._feature("footprint", message.footprint.model_dump(), properties)
        elif isinstance(message, PointMessage) and message.latitude is not None:
            position = [message.longitude, message.latitude, message.height]
            properties = message.model_dump(include=_COMMON_PROPERTIES | _POINT_PROPERTIES)
            self._feature("point", {"type": "Point", "coordinates": position}, properties)

    def close(self) -> None:
        """Writes the tracks and ends the collection. The file itself stays open."""
        for source, track in self._tracks.items():
            size = min(map(len, track))  # heights only if every position has one
            line = [position[:size] for position in track]
            kind, coordinates = ("LineString", line) if len(line) > 1 else ("Point", line[0])
            seen = self._annotations[source]
            properties = {"source": source, "security": seen.security, "warnings": seen.warnings}
            self._feature("track", {"type": kind, "coordinates": coordinates}, properties)
        self._file.write(b"\n]}\n")

    def _extend_track(self, message: PlatformMessage) -> None:
        if message.latitude is None or message.longitude is None:
            return
        track, longitude = self._tracks[message.source], message.longitude
        if track:  # go on past ±180°, or a map would draw a line round the world
            longitude = track[-1][0] + math.remainder(longitude - track[-1][0], 360)
        height = [] if message.height is None else [message.height]
        track.append([longitude, message.latitude, *height])
        self._annotations[message.source] |= FileAnnotations.of(message.security, message.warnings)

    def _feature(self, kind: str, geometry: object, properties: Mapping[str, object]) -> None:
        properties = {"kind": kind, **properties}
        feature = {"type": "Feature", "geometry": geometry, "properties": properties}
        self._file.write((self._separator + json.dumps(feature, separators=(",", ":"))).encode())
        self._separator = ",\n"
