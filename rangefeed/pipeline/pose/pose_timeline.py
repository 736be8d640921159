"""The poses of one KLV stream through time.

Decoded sets come in through `add`, in the order they arrive. Each is merged with the values in
force, read as a pose for every substream, and stored as a sample. There is one history for each
standard, since a stream may send several side by side. `add` returns what the set gives to publish
at once: the platform's state, and any geo-registration results.

`pose_at` answers for any time, from the most preferred standard that can. It never waits. A caller
that can wait asks `has_reached` first, which says whether the pose at that time is final.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from rangefeed.codecs.eg0104 import PredatorSet
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits
from rangefeed.codecs.st0601 import UasSet
from rangefeed.codecs.st1107 import MetricSet
from rangefeed.codecs.st1601 import GeoRegistration
from rangefeed.pipeline.discontinuity import went_back
from rangefeed.pipeline.pose import readers, substreams
from rangefeed.pipeline.pose.camera_pose import NoPose, Pose, PoseChoice, Shape, Standard
from rangefeed.pipeline.pose.motion import MotionState
from rangefeed.pipeline.pose.platform import Platform, SceneHints
from rangefeed.pipeline.pose.registration import Registration
from rangefeed.pipeline.pose.report_on_change import IS_UNCHECKED, POSE, PoseSet
from rangefeed.pipeline.pose.samples import NodePose, PoseSample, SampleHistory
from rangefeed.pipeline.pose.substreams import ROOT, Branch, Path, SubstreamTree
from rangefeed.pipeline.pose.track import PoseTrack, ReadPose
from rangefeed.pipeline.quality import QualityWarnings, WarningCode

NO_POSE = NoPose("no ST 0601, ST 1107 or EG 0104 pose has come")
_NO_TIME = NoPose("the set has no time stamp")
# Items that say nothing of the platform. A set with no others may be there only to carry a range.
_BOOKKEEPING = {"version", "leap_seconds", IS_UNCHECKED}
_STANDARDS = {UasSet: Standard.ST0601, MetricSet: Standard.ST1107, PredatorSet: Standard.EG0104}


class PoseUpdate(NamedTuple):
    """What one set gives to publish, and its nested sets, in which range data may lie."""

    platform: Platform | None = None
    registrations: tuple[Registration, ...] = ()
    faults: tuple[Fault, ...] = ()  # those found in decoding the set too
    branches: Sequence[Branch] = ()


class PoseTimeline:
    """Keeps one stream's sample histories, and gives its pose at any time.

    `max_age_us` is the furthest that a pose may be from a sample, and the longest gap that is
    interpolated, unless the sensor is at rest. `history_us` and `max_samples` bound each history.
    """

    def __init__(
        self,
        max_age_us: int = 2_000_000,
        *,
        history_us: int = 15_000_000,
        max_samples: int = 8192,
        assumptions: readers.PoseAssumptions = readers.NO_ASSUMPTIONS,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        self._max_age_us, self._limits = max_age_us, limits
        self._histories = {s: SampleHistory(history_us, max_samples, max_age_us) for s in Standard}
        self._read = {s: partial(readers.read_pose, s, assumptions) for s in Standard}

    def add(
        self,
        found: PoseSet | GeoRegistration,
        *,
        time_us: int | None = None,
        shape: Shape | None = None,
        ground_hae: float | None = None,
        is_unchecked: bool = False,
    ) -> PoseUpdate:
        """Takes the next set to arrive, and returns what it gives to publish.

        `time_us` is for a set that has no time of its own. The video's `shape` and the ground's
        height serve only to compute a footprint. `is_unchecked` marks a waived checksum.
        """
        if isinstance(found, GeoRegistration):
            pose = _NO_TIME if time_us is None else self.pose_at(time_us)
            return PoseUpdate(None, (Registration(time_us, found, pose),), found.faults)
        time_us = time_us if found.time_us is None else found.time_us
        return self._add_set(found, time_us, SceneHints(shape, ground_hae), is_unchecked)

    def pose_at(
        self, time_us: int, choice: PoseChoice = "base", path: Path = ROOT
    ) -> Pose | NoPose:
        """Returns the pose of the node at `path`, as corrected by the amend set `choice`.

        If that amend set gives no pose, the node's own is used, with a warning.
        """
        amended: NoPose | None = None
        if choice != "base":
            missing = NoPose(f"no amend set near this time matches {choice!r}")
            chosen = _first_pose(self._amended_tracks(time_us, choice, path), time_us, missing)
            if isinstance(chosen, Pose):
                return chosen
            amended = chosen
        pose = _first_pose(self._tracks(time_us, path), time_us, NO_POSE)
        # Range data that lies in an amend set has an amended pose already.
        if isinstance(pose, NoPose) or amended is None or substreams.is_amend(path):
            return pose
        pose = pose._replace(notes=(*pose.notes, f"the base pose is used: {amended.reason}"))
        return pose.warned(WarningCode.AMEND_NOT_FOUND, amended.reason)

    def has_reached(self, time_us: int, path: Path = ROOT, lookahead: int = 0) -> bool:
        """Whether the pose at a time is final, so that waiting would gain nothing.

        That takes a sample at or after the time, whose gap filling is not provisional, and
        `lookahead` more samples after that one.
        """
        tracks = [
            PoseTrack(history.samples, path, self._read[standard], self._max_age_us)
            for standard, history in self._histories.items()
            if history.samples and history.samples[-1].time_us >= time_us - self._max_age_us
        ]
        if not tracks:
            return False
        # Of the standards that have not fallen silent, the first that has a pose decides.
        posed = (each for each in tracks if each.samples[-1].track_segment(path) is not None)
        track = next(posed, tracks[0])
        after = track.index_of(time_us)
        return after + lookahead < len(track.samples) and not track.is_provisional(after)

    def is_past(self, time_us: int) -> bool:
        """Whether every history has gone further beyond a time than reordering can explain."""
        latest = [h.samples[-1].time_us for h in self._histories.values() if h.samples]
        return bool(latest) and went_back(time_us - min(latest))

    @property
    def is_empty(self) -> bool:
        """Whether no set with a time and values has come yet."""
        return not any(history.samples for history in self._histories.values())

    def trajectory(self, choice: PoseChoice = "base", path: Path = ROOT) -> tuple[Pose, ...]:
        """Returns, in time order, a pose for each sample that sent a position or an angle.

        The samples are those of the most preferred standard that has a pose and is still sent.
        """
        runs = [history.samples for history in self._histories.values() if history.samples]
        runs = [run for run in runs if run[-1].track_segment(path) is not None] or runs
        newest = max((run[-1].time_us for run in runs), default=0)
        poses = (
            self.pose_at(sample.time_us, choice, path)
            for sample in next((r for r in runs if r[-1].time_us >= newest - self._max_age_us), ())
            if path in sample.poses and sample.tree.state(path).last_sent_us(POSE) == sample.time_us
        )
        return tuple(pose for pose in poses if isinstance(pose, Pose))

    def _tracks(self, time_us: int, path: Path) -> Iterator[PoseTrack]:
        """Yields every track that might give a node's pose at a time, in order of preference."""
        for standard, history in self._histories.items():
            for samples in filter(None, history.time_bases(time_us)):
                yield PoseTrack(samples, path, self._read[standard], self._max_age_us)

    def _amended_tracks(self, time_us: int, choice: PoseChoice, base: Path) -> Iterator[PoseTrack]:
        """Yields the tracks of the amend set that `choice` selects in the nearest sample."""
        for track in self._tracks(time_us, base):
            paths = (sample.tree.chosen(base, choice) for sample in track.near(time_us))
            if path := next(filter(None, paths), None):
                yield replace(track, path=path)

    def _add_set(
        self, found: PoseSet, time_us: int | None, scene: SceneHints, is_unchecked: bool
    ) -> PoseUpdate:
        """Stores a set as a sample. One without a time is published, but changes no state."""
        standard, faults = _STANDARDS[type(found)], list(found.faults)
        history, read = self._histories[standard], self._read[standard]
        branches = substreams.branches_of(found, is_unchecked, self._limits, faults)
        has_values = bool(branches[0].report.values.keys() - _BOOKKEEPING)
        warnings: QualityWarnings = ()
        if time_us is None:
            tree = SubstreamTree().updated(0, branches)
            poses = dict.fromkeys(tree.nodes, NodePose(_NO_TIME, None))
            if has_values:
                faults.append(Fault(Reason.MALFORMED, f"an {standard} set has no time stamp"))
        else:
            tree = history.tree_after(time_us, branches)
            poses = _node_poses(tree, time_us, read, history.previous(time_us))
            warnings = poses[ROOT].pose.warnings
            if any(node.own.values.keys() - _BOOKKEEPING for node in tree.nodes.values()):
                faults += history.add(PoseSample(time_us, tree, poses), branches)
                track = PoseTrack(history.time_bases(time_us)[0], ROOT, read, self._max_age_us)
                warnings = track.warnings_as_sent(track.index_of(time_us))

        def platform(path: Path, warnings: QualityWarnings = ()) -> Platform:
            return Platform(standard, time_us, tree.state(path), poses[path].pose, scene, warnings)

        registrations = tuple(_registrations(branches, tree, platform, warnings))
        root = platform(ROOT, warnings) if has_values else None
        return PoseUpdate(root, registrations, tuple(faults), branches)


def _node_poses(
    tree: SubstreamTree, time_us: int, read: ReadPose, previous: PoseSample | None
) -> dict[Path, NodePose]:
    """Reads each node's pose from its held values, and judges its motion since `previous`."""
    poses = {}
    for path in tree.nodes:
        state = tree.state(path)
        pose = read(time_us, state)
        motion = previous.poses[path].motion if previous and path in previous.poses else None
        if isinstance(pose, Pose):
            motion = (
                motion.followed_by(pose, state) if motion else MotionState(pose, state, time_us)
            )
        poses[path] = NodePose(pose, motion)
    return poses


def _registrations(
    branches: Sequence[Branch],
    tree: SubstreamTree,
    platform: Callable[[Path], Platform],
    warnings: QualityWarnings,
) -> Iterator[Registration]:
    """Yields each ST 1601 result of a packet, with the platform before and after its amend set."""
    for branch in (branch for branch in branches if branch.results):
        base_path, amendment = substreams.base_of(branch.path), tree.amendment(branch.path)
        base, amended = platform(base_path), platform(branch.path) if amendment else None
        index = amendment.index if amendment and base_path == ROOT else None
        for result in branch.results:
            yield Registration(base.time_us, result, base.pose, base, amended, index, warnings)


def _first_pose(tracks: Iterator[PoseTrack], time_us: int, otherwise: NoPose) -> Pose | NoPose:
    """Returns the first pose with optics; or else the first pose; or else every track's reason."""
    fallback = None
    lacking: dict[str, NoPose] = {}
    for track in tracks:
        candidate = track.pose_at(time_us)
        if isinstance(candidate, NoPose):
            lacking[candidate.reason] = candidate
        elif isinstance(candidate.optics, NoPose):
            fallback = fallback or candidate
        else:
            return candidate
    warnings = tuple(warning for each in lacking.values() for warning in each.warnings)
    return fallback or (NoPose("; ".join(lacking), warnings) if lacking else otherwise)
