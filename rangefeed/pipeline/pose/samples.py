"""One standard's recent samples, in time order, whatever the sender's clock does."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.pipeline.discontinuity import MAX_REORDER_US, is_continuous
from rangefeed.pipeline.pose.camera_pose import NoPose, Pose
from rangefeed.pipeline.pose.motion import MotionState
from rangefeed.pipeline.pose.substreams import (
    Branch,
    Path,
    SubstreamTree,
    is_anonymous_amend,
    parent_of,
)
from rangefeed.pipeline.quality import QualityWarnings

_MIN_GAP_LIMIT_US = 5_000_000
TIME_OF = attrgetter("time_us")


class NodePose(NamedTuple):
    pose: Pose | NoPose  # from the values as they are held
    motion: MotionState | None


@dataclass(frozen=True, slots=True)
class PoseSample:
    time_us: int
    tree: SubstreamTree
    poses: Mapping[Path, NodePose]
    final_poses: dict[Path, Pose | NoPose] = field(default_factory=dict)  # a cache, for `Track`

    def track_segment(self, path: Path) -> int | None:
        """None where the node has no pose."""
        pose, motion = self.poses.get(path, (None, None))
        return motion.track_segment if motion and isinstance(pose, Pose) else None

    def warnings(self, path: Path) -> QualityWarnings:
        """Of how the node, or a parent of it, has moved."""
        _, motion = self.poses.get(path, (None, None))
        own = motion.warnings if motion else ()
        return (*own, *self.warnings(parent_of(path))) if is_anonymous_amend(path) else own


class SampleHistory:
    """A sample whose time is far from the rest waits aside as `_outlier`, until the next one shows
    whether the clock jumped or that one time was wrong. Meanwhile it answers for its own time.
    """

    def __init__(self, span_us: int, max_samples: int, max_age_us: int) -> None:
        self._span_us, self._max_samples = span_us, max_samples
        self._max_gap_us = max(_MIN_GAP_LIMIT_US, 2 * max_age_us)
        self._samples: list[PoseSample] = []
        self._tree = SubstreamTree()  # every value at its newest, late arrivals included
        self._outlier: PoseSample | None = None

    @property
    def samples(self) -> Sequence[PoseSample]:
        return self._samples

    def runs(self, time_us: int) -> list[Sequence[PoseSample]]:
        """Each list of samples that share one clock, the likelier to be that of `time_us` first."""
        if not self._outlier:
            return [self._samples]
        is_of_stray = abs(time_us - self._outlier.time_us) < MAX_REORDER_US // 2
        return [[self._outlier], self._samples] if is_of_stray else [self._samples, [self._outlier]]

    def previous(self, time_us: int) -> PoseSample | None:
        """The sample that a set of this time follows, or adds to."""
        if self._outlier and self._confirms_outlier(time_us):
            return self._outlier
        index = bisect_right(self._samples, time_us, key=TIME_OF)
        return self._samples[index - 1] if index else None

    def tree_after(self, time_us: int, branches: Sequence[Branch]) -> SubstreamTree:
        """All values at `time_us`, given a set of that time."""
        previous = self.previous(time_us)
        if previous and previous is self._samples[-1]:
            return self._tree.updated(time_us, branches)
        return (previous.tree if previous else SubstreamTree()).updated(time_us, branches)

    def add(self, sample: PoseSample, branches: Sequence[Branch]) -> list[Fault]:
        faults, outlier = [], self._outlier
        is_next = (
            not outlier and bool(self._samples) and sample.time_us >= self._samples[-1].time_us
        )
        if outlier and self._confirms_outlier(sample.time_us):
            if sample.time_us == outlier.time_us:
                self._outlier = sample  # one wrong time may be on several sets
                return []
            if (step_us := outlier.time_us - self._samples[-1].time_us) < 0:
                detail = f"pose time went back {-step_us / 1e6:.3f} s"
                faults.append(Fault(Reason.CLOCK_JUMP, detail))
                self._samples.clear()
            self._samples.append(outlier)
            self._tree = outlier.tree
        elif not self._fits(sample.time_us):
            self._outlier = sample
            return [_dropped(outlier)] if outlier else []
        elif outlier:
            faults.append(_dropped(outlier))
        self._outlier = None
        self._tree = sample.tree if is_next else self._tree.updated(sample.time_us, branches)
        self._insert(sample)
        return faults

    def _fits(self, time_us: int) -> bool:
        step_us = time_us - self._samples[-1].time_us if self._samples else 0
        return is_continuous(step_us, self._max_gap_us)

    def _confirms_outlier(self, time_us: int) -> bool:
        if not self._outlier or self._fits(time_us):
            return False
        # Two times ahead of the rest may be a slow sender. Two behind must be close together.
        is_ahead = self._outlier.time_us > self._samples[-1].time_us
        step_us = time_us - self._outlier.time_us
        return step_us >= 0 and (is_ahead or step_us <= self._max_gap_us)

    def _insert(self, sample: PoseSample) -> None:
        samples = self._samples
        start = bisect_left(samples, sample.time_us, key=TIME_OF)
        samples[start : bisect_right(samples, sample.time_us, key=TIME_OF)] = [sample]
        expired = bisect_left(samples, samples[-1].time_us - self._span_us, key=TIME_OF)
        del samples[: max(expired, len(samples) - self._max_samples)]


def _dropped(outlier: PoseSample) -> Fault:
    detail = f"a pose's time, {outlier.time_us}, is far from those around it; it was dropped"
    return Fault(Reason.CLOCK_JUMP, detail)
