"""A flight as GeoJSON: its track, its footprints and its single points."""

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
    """Writes as it goes; only the track waits for the end."""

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
                self._feature(
                    "footprint",
                    message.footprint.model_dump(),
                    message.model_dump(include=_COMMON_PROPERTIES),
                )
        elif isinstance(message, PointMessage) and message.latitude is not None:
            place = {
                "type": "Point",
                "coordinates": [message.longitude, message.latitude, message.height],
            }
            self._feature(
                "point", place, message.model_dump(include=_COMMON_PROPERTIES | _POINT_PROPERTIES)
            )

    def close(self) -> None:
        for source, track in self._tracks.items():
            size = min(map(len, track))  # heights only if every position has one
            line = [position[:size] for position in track]
            kind, coordinates = ("LineString", line) if len(line) > 1 else ("Point", line[0])
            annotations = self._annotations[source]
            description = {
                "source": source,
                "security": annotations.security,
                "warnings": annotations.warnings,
            }
            self._feature("track", {"type": kind, "coordinates": coordinates}, description)
        self._file.write(b"\n]}\n")

    def _extend_track(self, message: PlatformMessage) -> None:
        if message.latitude is None or message.longitude is None:
            return
        track, longitude = self._tracks[message.source], message.longitude
        if track:  # the short way across the antimeridian
            longitude = track[-1][0] + math.remainder(longitude - track[-1][0], 360)
        track.append(
            [longitude, message.latitude, *([] if message.height is None else [message.height])]
        )
        warnings = tuple(message.warnings)
        self._annotations[message.source] |= FileAnnotations.of(message.security, warnings)

    def _feature(self, kind: str, geometry: object, properties: Mapping[str, object]) -> None:
        feature = {
            "type": "Feature",
            "geometry": geometry,
            "properties": {"kind": kind, **properties},
        }
        self._file.write((self._separator + json.dumps(feature, separators=(",", ":"))).encode())
        self._separator = ",\n"
