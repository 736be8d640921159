"""A source's sensors, each the pose of one KLV stream, and which of them a range stream is."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.limits import Limits
from rangefeed.codecs.st0102 import Marking, strictest
from rangefeed.codecs.st0601 import UasSet
from rangefeed.codecs.st1107 import MetricSet
from rangefeed.codecs.st1601 import GeoRegistration
from rangefeed.pipeline import quality
from rangefeed.pipeline.ingest.ingested import KlvPacket, StreamId
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pose.camera_pose import (
    TOLERANCE_DEG,
    TOLERANCE_M,
    NoPose,
    Pose,
    Shape,
    Standard,
)
from rangefeed.pipeline.pose.markings import MarkingTracker
from rangefeed.pipeline.pose.motion import angle_between
from rangefeed.pipeline.pose.pose_timeline import NO_POSE, PoseTimeline, PoseUpdate
from rangefeed.pipeline.pose.readers import PoseAssumptions
from rangefeed.pipeline.pose.report_on_change import (
    ATTITUDE,
    POINTING,
    POSITION,
    SENSOR_HEIGHT,
    PoseSet,
)
from rangefeed.pipeline.pose.substreams import ROOT, Path
from rangefeed.pipeline.quality import QualityWarning, WarningCode

# Longer than a frame can wait for its video.
_LIVE_HISTORY_US, _RECORDING_HISTORY_US = 15_000_000, 75_000_000
_MAX_SENSORS = 16
_OF_AIRCRAFT = (*POSITION, *SENSOR_HEIGHT, *ATTITUDE)


@dataclass(slots=True)
class _Sensor:
    timeline: PoseTimeline
    program: int | None = None
    sends_pointing: bool = False
    sends_position: bool = False


class PoseSelection(NamedTuple):
    """Those that may be a range stream's. There are several only if nothing tells them apart."""

    timelines: tuple[PoseTimeline, ...]
    path: Path
    options: Options

    def at(self, time_us: int) -> Pose | NoPose:
        found = [each.pose_at(time_us, self.options.pose, self.path) for each in self.timelines]
        poses = [pose for pose in found if isinstance(pose, Pose)]
        if len(poses) < 2:
            return (poses or found or [NO_POSE])[0]
        best = min(poses, key=lambda pose: list(Standard).index(pose.standard))
        for other in poses:
            apart, turn = math.dist(best.position, other.position), angle_between(best, other)
            if apart > TOLERANCE_M or turn > TOLERANCE_DEG:
                detail = f"two streams give poses {apart:.0f} m and {turn:.1f}° apart"
                ambiguous = (QualityWarning(WarningCode.POSE_AMBIGUOUS, detail),)
                return best._replace(warnings=quality.merge(best.warnings, ambiguous))
        return best

    def have_reached(self, time_us: int, lookahead: int = 0) -> bool:
        return any(each.has_reached(time_us, self.path, lookahead) for each in self.timelines)

    def trajectory(self) -> tuple[Pose, ...]:
        tracks = (each.trajectory(self.options.pose, self.path) for each in self.timelines)
        return next(filter(None, tracks), ())


class Sensors:
    def __init__(self, options: Options, limits: Limits, is_recording: bool) -> None:
        self.companion: Sensors | None = None  # of the source that carries our video
        self.ground_hae: float | None = None  # where the last range frame fell
        self._options, self._limits = options, limits
        self._history_us = _RECORDING_HISTORY_US if is_recording else _LIVE_HISTORY_US
        self._sensors = BoundedDict[StreamId, _Sensor](_MAX_SENSORS, evicts_newest=True)
        self._markings = MarkingTracker()

    def add(
        self,
        found: PoseSet | GeoRegistration | Marking,
        packet: KlvPacket,
        time_us: int | None,
        shape: Shape | None,
    ) -> PoseUpdate:
        """`time_us` is for a set that has no time of its own."""
        if isinstance(found, Marking):
            self._markings.add(packet.stream, found, time_us)
            return PoseUpdate(faults=found.faults)
        if isinstance(found, GeoRegistration):
            timelines = self.poses(packet.stream, packet.program).timelines
            return next(iter(timelines), PoseTimeline()).add(found, time_us=time_us)
        sensor = self._sensors.get_or_add(packet.stream, self._new_sensor)
        update = sensor.timeline.add(
            found,
            time_us=time_us,
            shape=shape,
            ground_hae=self.ground_hae,
            is_unchecked=packet.is_unchecked,
        )
        sensor.program = packet.program
        for branch in update.branches:
            values = branch.found.values
            sensor.sends_pointing |= not values.keys().isdisjoint(POINTING)
            sensor.sends_position |= not values.keys().isdisjoint(POSITION)
        self._note_markings(found, (packet.stream, type(found)), time_us)
        if isinstance(found, UasSet) and not sensor.sends_pointing:
            self._share_aircraft(found, packet)
        return update

    def poses(self, stream: StreamId, program: int | None) -> PoseSelection:
        """The stream's own; else those of its PID, its program, its source or the companion."""
        own = StreamId(stream.pid, stream.service)
        pid = stream.pid if self._options.pose_pid is None else self._options.pose_pid
        sensors = {key: s for key, s in self._sensors.items() if not s.timeline.is_empty}
        if not sensors and self.companion:
            sensors = self.companion._sensors
        if stream.substream and own in sensors:
            return PoseSelection((sensors[own].timeline,), stream.substream, self._options)
        if self._options.pose_pid is not None:
            sensors = {key: sensor for key, sensor in sensors.items() if key.pid == pid}

        if len(sensors) < 2:
            return PoseSelection(
                tuple(each.timeline for each in sensors.values()), ROOT, self._options
            )

        def distance(key: StreamId) -> tuple[bool, ...]:
            sensor = sensors[key]
            is_elsewhere = program is not None and sensor.program not in (None, program)
            is_ours = sensor is self._sensors.get(key)
            return (
                is_elsewhere,
                not sensor.sends_pointing,
                key.pid != pid or not is_ours,
                key != own,
            )

        least = min(map(distance, sensors))
        nearest = [sensors[key].timeline for key in sensors if distance(key) == least]
        return PoseSelection(tuple(nearest), ROOT, self._options)

    def starts_over(self, stream: StreamId, time_us: int) -> bool:
        """Whether a set of this time may be the first of a new run, which replaces the old."""
        return stream in self._sensors and self._sensors[stream].timeline.is_past(time_us)

    def marking(self, time_us: int | None = None) -> str | None:
        """The highest of this source and its companion."""
        found = self._markings.at(time_us)
        if self.companion:
            found = strictest(filter(None, [found, self.companion._markings.at(time_us)]))
        return found.banner if found else None

    def _note_markings(
        self, found: PoseSet, carrier: tuple[object, ...], time_us: int | None
    ) -> None:
        """Also in sets past the limit on nested ones, whose values are dropped."""
        if not isinstance(found, MetricSet) and found.security:
            self._markings.add(carrier, found.security, time_us)
        if isinstance(found, UasSet):
            for place, child in enumerate((*found.amendments, *found.segments)):
                self._note_markings(child, (*carrier, child.substream or place), time_us)

    def _share_aircraft(self, found: UasSet, packet: KlvPacket) -> None:
        """Some autopilots and gimbals each send their own half of the pose."""
        values = {name: found.values[name] for name in _OF_AIRCRAFT if name in found.values}
        for other in self._sensors.values() if values else ():
            if (
                other.program == packet.program
                and other.sends_pointing
                and not other.sends_position
            ):
                other.timeline.add(UasSet(found.time_us, values), is_unchecked=packet.is_unchecked)

    def _new_sensor(self) -> _Sensor:
        options = self._options
        assumptions = PoseAssumptions(options.pose_sigmas_in_metres, options.assume_level_flight)
        max_age_us = round(options.pose_max_age_s * 1e6)
        return _Sensor(
            PoseTimeline(
                max_age_us,
                history_us=self._history_us,
                assumptions=assumptions,
                limits=self._limits,
            )
        )
