"""All the pose streams of one source, and the choice of whose pose a range stream takes.

A transport stream may carry several sensors, each on its own PID or metadata service, and the
range data may be on yet another. Every pose set of the source comes in here, and goes to the
`PoseTimeline` of its stream. The number of timelines is bounded. A range set that comes alone does
not name its pose stream, so `Sensors.poses` chooses one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.limits import Limits
from rangefeed.codecs.st0102 import Marking, strictest
from rangefeed.codecs.st0601 import UasSet
from rangefeed.codecs.st1601 import GeoRegistration
from rangefeed.pipeline.ingest.ingested import KlvPacket, StreamId
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pose import camera_pose, report_on_change
from rangefeed.pipeline.pose.camera_pose import NoPose, Pose, Shape, Standard
from rangefeed.pipeline.pose.markings import MarkingTracker
from rangefeed.pipeline.pose.pose_timeline import NO_POSE, PoseTimeline, PoseUpdate
from rangefeed.pipeline.pose.readers import PoseAssumptions
from rangefeed.pipeline.pose.report_on_change import POINTING, POSITION, PoseSet
from rangefeed.pipeline.pose.substreams import ROOT, Path
from rangefeed.pipeline.quality import WarningCode

# Poses are kept for longer than a frame can wait for its video.
_LIVE_HISTORY_US, _RECORDING_HISTORY_US = 15_000_000, 75_000_000
_MAX_SENSORS = 16
_AIRCRAFT_ITEMS = (*POSITION, *report_on_change.SENSOR_HEIGHT, *report_on_change.ATTITUDE)


@dataclass(slots=True)
class _Sensor:
    """One KLV stream's timeline, and which parts of a pose that stream has ever sent."""

    timeline: PoseTimeline
    program: int | None = None
    sends_pointing: bool = False
    sends_position: bool = False


class PoseSelection(NamedTuple):
    """The timelines that may hold a range stream's pose: several, if nothing tells them apart."""

    timelines: tuple[PoseTimeline, ...]
    path: Path  # the substream that holds the range data
    options: Options

    def at(self, time_us: int) -> Pose | NoPose:
        """Returns the pose of the most preferred standard, and warns if the timelines disagree."""
        found = [each.pose_at(time_us, self.options.pose, self.path) for each in self.timelines]
        poses = [pose for pose in found if isinstance(pose, Pose)]
        if len(poses) < 2:
            return (poses or found or [NO_POSE])[0]
        best = min(poses, key=lambda pose: list(Standard).index(pose.standard))
        for other in poses:
            apart, turn = math.dist(best.position, other.position), best.angle_to(other)
            if apart > camera_pose.TOLERANCE_M or turn > camera_pose.TOLERANCE_DEG:
                detail = f"two streams give poses {apart:.0f} m and {turn:.1f}° apart"
                return best.warned(WarningCode.POSE_AMBIGUOUS, detail)
        return best

    def has_reached(self, time_us: int, lookahead: int = 0) -> bool:
        """Whether any timeline's pose at this time is final; see `PoseTimeline.has_reached`."""
        return any(each.has_reached(time_us, self.path, lookahead) for each in self.timelines)

    def trajectory(self) -> tuple[Pose, ...]:
        """Returns the recent poses of the first timeline that has any."""
        tracks = (each.trajectory(self.options.pose, self.path) for each in self.timelines)
        return next(filter(None, tracks), ())


class Sensors:
    """Routes a source's metadata to a timeline for each stream, and keeps its security marking."""

    def __init__(self, options: Options, limits: Limits, is_recording: bool) -> None:
        self.companion: Sensors | None = None  # those of `video_source`, which carries our video
        self.ground_hae: float | None = None  # from the last range frame that had no warnings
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
        """Takes the set that was decoded from `packet`, and returns what it gives to publish.

        `time_us` is for a set that has no time of its own, and `shape` is the video's size.
        """
        if isinstance(found, Marking):
            self._markings.add(packet.stream, found, time_us)
            return PoseUpdate(faults=found.faults)
        if isinstance(found, GeoRegistration):  # it has no pose, and takes one as range data does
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
            sensor.sends_pointing |= not branch.found.values.keys().isdisjoint(POINTING)
            sensor.sends_position |= not branch.found.values.keys().isdisjoint(POSITION)
        self._markings.add_nested((packet.stream, type(found)), found, time_us)
        if isinstance(found, UasSet) and not sensor.sends_pointing:
            self._share_with_gimbals(found, packet)
        return update

    def poses(self, stream: StreamId, program: int | None) -> PoseSelection:
        """Selects the timelines that may hold the pose of range data in this stream.

        Range data in a segment or amend set takes that node's pose. Otherwise the `pose_pid`
        option narrows the choice. Then a stream is preferred if it is in the same program, sends
        pointing angles, has the same PID, and has the same service, in that order. A source that
        sends no pose uses its companion's.
        """
        own = StreamId(stream.pid, stream.service)
        pid = stream.pid if self._options.pose_pid is None else self._options.pose_pid
        sensors = {key: s for key, s in self._sensors.items() if not s.timeline.is_empty}
        if not sensors and self.companion:
            sensors = self.companion._sensors
        if stream.substream and own in sensors:
            return PoseSelection((sensors[own].timeline,), stream.substream, self._options)
        if self._options.pose_pid is not None:
            sensors = {key: sensor for key, sensor in sensors.items() if key.pid == pid}

        def distance(key: StreamId) -> tuple[bool, ...]:
            """Ranks a stream: by program, then by having pointing angles, by PID and by service."""
            sensor = sensors[key]
            is_other_program = program is not None and sensor.program not in (None, program)
            is_other_pid = key.pid != pid or sensor is not self._sensors.get(key)
            return is_other_program, not sensor.sends_pointing, is_other_pid, key != own

        if len(sensors) > 1:
            least = min(map(distance, sensors))
            sensors = {key: sensor for key, sensor in sensors.items() if distance(key) == least}
        return PoseSelection(tuple(s.timeline for s in sensors.values()), ROOT, self._options)

    def may_restart(self, stream: StreamId, time_us: int) -> bool:
        """Whether a set's time has gone back, so that the stream's history may soon be cleared."""
        return stream in self._sensors and self._sensors[stream].timeline.is_past(time_us)

    def marking(self, time_us: int | None = None) -> str | None:
        """Returns the banner of the highest marking of this source and its companion."""
        found = self._markings.at(time_us)
        if self.companion:
            found = strictest(filter(None, [found, self.companion._markings.at(time_us)]))
        return found.banner if found else None

    def _share_with_gimbals(self, found: UasSet, packet: KlvPacket) -> None:
        """Copies the aircraft's position and attitude to the program's streams that lack them.

        Some autopilots and gimbals each send their own half of the pose, on separate streams.
        """
        values = {name: found.values[name] for name in _AIRCRAFT_ITEMS if name in found.values}
        for other in self._sensors.values() if values else ():
            is_gimbal = other.sends_pointing and not other.sends_position
            if is_gimbal and other.program == packet.program:
                other.timeline.add(UasSet(found.time_us, values), is_unchecked=packet.is_unchecked)

    def _new_sensor(self) -> _Sensor:
        options = self._options
        assumptions = PoseAssumptions(options.pose_sigmas_in_metres, options.assume_level_flight)
        max_age_us = round(options.pose_max_age_s * 1e6)
        timeline = PoseTimeline(
            max_age_us, history_us=self._history_us, assumptions=assumptions, limits=self._limits
        )
        return _Sensor(timeline)
