"""The poses of one KLV stream through time."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from rangefeed.codecs.eg0104 import PredatorSet
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits
from rangefeed.codecs.st0601 import UasSet
from rangefeed.codecs.st1107 import MetricSet
from rangefeed.codecs.st1601 import GeoRegistration
from rangefeed.pipeline.discontinuity import went_back
from rangefeed.pipeline.pose import interpolation, readers
from rangefeed.pipeline.pose.camera_pose import NoPose, Pose, PoseChoice, Shape, Standard
from rangefeed.pipeline.pose.motion import MotionState
from rangefeed.pipeline.pose.platform import Platform, SceneHints
from rangefeed.pipeline.pose.registration import NO_AMENDMENT, Registration
from rangefeed.pipeline.pose.report_on_change import IS_UNCHECKED, POSE, PoseSet
from rangefeed.pipeline.pose.samples import TIME_OF, NodePose, PoseSample, SampleHistory
from rangefeed.pipeline.pose.substreams import (
    ROOT,
    Branch,
    Path,
    SubstreamTree,
    branches_of,
    is_amend,
    parent_of,
)
from rangefeed.pipeline.pose.track import PoseTrack, ReadPose, near
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

NO_POSE = NoPose("no ST 0601, ST 1107 or EG 0104 pose has come")
_NO_TIME = NoPose("the set has no time stamp")
_BOOKKEEPING = {"version", "leap_seconds", IS_UNCHECKED}
_STANDARDS = {UasSet: Standard.ST0601, MetricSet: Standard.ST1107, PredatorSet: Standard.EG0104}


class PoseUpdate(NamedTuple):
    """What one set gives to publish. `faults` includes the set's own."""

    platform: Platform | None = None
    registrations: tuple[Registration, ...] = ()
    faults: tuple[Fault, ...] = ()
    branches: Sequence[Branch] = ()


class PoseTimeline:
    """`max_age_us` is the furthest a pose may be from a sample, and the longest gap bridged."""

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
        self._histories = {
            name: SampleHistory(history_us, max_samples, max_age_us) for name in Standard
        }
        self._read: dict[Standard, ReadPose] = {
            name: partial(readers.read_pose, name, assumptions) for name in Standard
        }

    def add(
        self,
        found: PoseSet | GeoRegistration,
        *,
        time_us: int | None = None,
        shape: Shape | None = None,
        ground_hae: float | None = None,
        is_unchecked: bool = False,
    ) -> PoseUpdate:
        """Takes sets in the order they arrive. `time_us` is for one that has no time of its own.

        The video's `shape` and the ground's height serve only to compute a footprint.
        """
        if isinstance(found, GeoRegistration):
            pose = _NO_TIME if time_us is None else self.pose_at(time_us)
            alone = Registration(time_us, found, None, None, None, pose, NO_AMENDMENT)
            return PoseUpdate(None, (alone,), found.faults)
        time_us = time_us if found.time_us is None else found.time_us
        return self._add_set(found, time_us, SceneHints(shape, ground_hae), is_unchecked)

    def pose_at(
        self, time_us: int, choice: PoseChoice = "base", path: Path = ROOT
    ) -> Pose | NoPose:
        """Of the node at `path`, or of the amend set that `choice` picks among its children."""
        amended: NoPose | None = None
        if choice != "base":
            tracks = self._amended_tracks(time_us, choice, path)
            missing = NoPose(f"no amend set near this time matches {choice!r}")
            chosen = _first_pose(tracks, time_us, missing)
            if isinstance(chosen, Pose):
                return chosen
            amended = chosen
        pose = _first_pose(self._tracks(time_us, path), time_us, NO_POSE)
        if isinstance(pose, NoPose) or amended is None or is_amend(path):
            return pose
        return pose._replace(
            notes=(*pose.notes, f"the base pose is used: {amended.reason}"),
            warnings=(*pose.warnings, QualityWarning(WarningCode.AMEND_NOT_FOUND, amended.reason)),
        )

    def has_reached(self, time_us: int, path: Path = ROOT, lookahead: int = 0) -> bool:
        """Whether waiting gains nothing, with `lookahead` packets after the one that it needs."""
        tracks = [
            PoseTrack(history.samples, path, self._read[standard], self._max_age_us)
            for standard, history in self._histories.items()
            if history.samples and history.samples[-1].time_us >= time_us - self._max_age_us
        ]
        # The preferred standard decides, unless it has fallen silent.
        track = next((t for t in tracks if t.samples[-1].track_segment(path) is not None), None)
        if (track := track or next(iter(tracks), None)) is None:
            return False
        after = bisect_left(track.samples, time_us, key=TIME_OF)
        return after + lookahead < len(track.samples) and not track.is_provisional(after)

    def is_past(self, time_us: int) -> bool:
        """Whether every standard's samples have gone on further than a late set lags."""
        latest = [h.samples[-1].time_us for h in self._histories.values() if h.samples]
        return bool(latest) and went_back(time_us - min(latest))

    @property
    def is_empty(self) -> bool:
        """True until a set with a time and values has come."""
        return not any(history.samples for history in self._histories.values())

    def trajectory(self, choice: PoseChoice = "base", path: Path = ROOT) -> tuple[Pose, ...]:
        """In time order, a pose for each sample that sent a position or an attitude."""
        runs = [history.samples for history in self._histories.values()]
        runs = [run for run in runs if run and run[-1].track_segment(path) is not None] or runs
        newest = max((run[-1].time_us for run in runs if run), default=0)
        run = next((r for r in runs if r and r[-1].time_us >= newest - self._max_age_us), ())
        poses = (
            self.pose_at(sample.time_us, choice, path)
            for sample in run
            if path in sample.poses and sample.tree.state(path).last_sent_us(POSE) == sample.time_us
        )
        return tuple(pose for pose in poses if isinstance(pose, Pose))

    def _runs(self, time_us: int) -> Iterator[tuple[Sequence[PoseSample], ReadPose]]:
        for standard, history in self._histories.items():
            yield from ((run, self._read[standard]) for run in history.runs(time_us) if run)

    def _tracks(self, time_us: int, path: Path) -> Iterator[PoseTrack]:
        return (PoseTrack(run, path, read, self._max_age_us) for run, read in self._runs(time_us))

    def _amended_tracks(
        self, time_us: int, choice: PoseChoice, holder: Path
    ) -> Iterator[PoseTrack]:
        for run, read in self._runs(time_us):
            paths = (s.tree.chosen(holder, choice) for s in near(run, time_us, self._max_age_us))
            if path := next(filter(None, paths), None):
                yield PoseTrack(run, path, read, self._max_age_us)

    def _add_set(
        self, found: PoseSet, time_us: int | None, scene: SceneHints, is_unchecked: bool
    ) -> PoseUpdate:
        standard, faults = _STANDARDS[type(found)], list(found.faults)
        history, read = self._histories[standard], self._read[standard]
        branches = branches_of(found, is_unchecked, self._limits, faults)
        has_values = bool(branches[0].report.values.keys() - _BOOKKEEPING)
        if time_us is None:
            tree = SubstreamTree().updated(0, branches)
            if has_values:
                faults.append(Fault(Reason.MALFORMED, f"an {standard} set has no time stamp"))
        else:
            tree = history.tree_after(time_us, branches)
        poses = _views(tree, time_us, read, None if time_us is None else history.previous(time_us))
        warnings = poses[ROOT].pose.warnings
        if time_us is not None and any(
            n.own.values.keys() - _BOOKKEEPING for n in tree.nodes.values()
        ):
            faults += history.add(PoseSample(time_us, tree, poses), branches)
            run = history.runs(time_us)[0]
            track = PoseTrack(run, ROOT, read, self._max_age_us)
            warnings = track.warnings_as_sent(bisect_left(run, time_us, key=TIME_OF))

        def platform(path: Path, warnings: QualityWarnings = ()) -> Platform:
            return Platform(standard, time_us, tree.state(path), poses[path].pose, scene, warnings)

        registrations = []
        for branch in (branch for branch in branches if branch.results):
            base, amendment = branch.path, tree.amendment(branch.path)
            while is_amend(base):
                base = parent_of(base)
            index = amendment.index if amendment and not base else None
            after = (platform(branch.path), poses[branch.path].pose) if amendment else None
            amended, amended_pose = after or (None, NO_AMENDMENT)
            sides = (platform(base), amended, poses[base].pose, amended_pose, warnings)
            registrations += [Registration(time_us, r, index, *sides) for r in branch.results]
        news = platform(ROOT, warnings) if has_values else None
        return PoseUpdate(news, tuple(registrations), tuple(faults), branches)


def _views(
    tree: SubstreamTree, time_us: int | None, read: ReadPose, previous: PoseSample | None
) -> dict[Path, NodePose]:
    poses = {}
    for path in tree.nodes:
        state = tree.state(path)
        pose = _NO_TIME if time_us is None else read(time_us, state)
        motion = previous.poses[path].motion if previous and path in previous.poses else None
        if isinstance(pose, Pose):
            motion = (
                motion.followed_by(pose, state)
                if motion
                else MotionState(pose, state, pose.time_us)
            )
        poses[path] = NodePose(pose, motion)
    return poses


def _first_pose(tracks: Iterator[PoseTrack], time_us: int, otherwise: NoPose) -> Pose | NoPose:
    """The first that gives a camera; else the first pose; else every reason."""
    fallback = None
    lacking: dict[str, NoPose] = {}
    for track in tracks:
        candidate = interpolation.pose_at(track, time_us)
        if isinstance(candidate, NoPose):
            lacking[candidate.reason] = candidate
        elif isinstance(candidate.optics, NoPose):
            fallback = fallback or candidate
        else:
            return candidate
    warnings = tuple(warning for each in lacking.values() for warning in each.warnings)
    return fallback or (NoPose("; ".join(lacking), warnings) if lacking else otherwise)
