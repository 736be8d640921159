"""The recent history of one standard's sets in one stream, in time order.

A sample is the state at one time stamp: the values in force in each substream, and the pose that
they give. Sets with the same time stamp add to one sample. The history is bounded in time and in
count, and drops its oldest samples.

What becomes of a new sample depends on its step from the newest (see `discontinuity.py`):

    forward, within the longest gap   It is appended.
    back, within reordering           It is inserted at its place.
    further either way                It is set aside as an outlier.

An outlier alone cannot show whether its time stamp is corrupt or the clock has jumped, so the next
sample decides. If that sample fits the history, the outlier is dropped. If it follows on from the
outlier, the discontinuity is real: the outlier joins the history, which is cleared first if the
clock went back. If it does neither, it replaces the outlier. Meanwhile the outlier gives poses for
times near its own, so the first frame after a sender's restart is located without delay.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.pipeline.discontinuity import MAX_REORDER_US, is_continuous
from rangefeed.pipeline.pose import substreams
from rangefeed.pipeline.pose.camera_pose import NoPose, Pose
from rangefeed.pipeline.pose.motion import MotionState
from rangefeed.pipeline.pose.substreams import Branch, Path, SubstreamTree
from rangefeed.pipeline.quality import QualityWarnings

_ORDINARY_GAP_US = 5_000_000  # never a discontinuity, however small a pose's maximum age is
TIME_OF = attrgetter("time_us")  # the key by which samples are bisected


class NodePose(NamedTuple):
    """One substream's pose at a sample, from its values as they are held, with no gaps filled."""

    pose: Pose | NoPose
    motion: MotionState | None  # as of its latest pose, which may be an earlier sample's


@dataclass(frozen=True, slots=True)
class PoseSample:
    """The values in force at one time stamp, and the pose of each substream."""

    time_us: int
    tree: SubstreamTree
    poses: Mapping[Path, NodePose]  # for every node of the tree
    final_poses: dict[Path, Pose | NoPose] = field(default_factory=dict)  # `PoseTrack`'s cache

    def track_segment(self, path: Path) -> int | None:
        """Returns the number of a node's track segment, or None if the node has no pose here."""
        pose, motion = self.poses.get(path, (None, None))
        return motion.track_segment if motion and isinstance(pose, Pose) else None

    def motion_warnings(self, path: Path) -> QualityWarnings:
        """Returns the jumps and conflicts that apply to a node.

        An amend set without an MSID may have no past of its own, so it takes its parent's too.
        """
        _, motion = self.poses.get(path, (None, None))
        own = motion.warnings if motion else ()
        if substreams.is_anonymous_amend(path):
            return (*own, *self.motion_warnings(substreams.parent_of(path)))
        return own


class SampleHistory:
    """Keeps the samples in order, and holds an outlier until the next sample decides on it."""

    def __init__(self, span_us: int, max_samples: int, max_age_us: int) -> None:
        self.samples: list[PoseSample] = []
        self._span_us, self._max_samples = span_us, max_samples
        self._max_gap_us = max(_ORDINARY_GAP_US, 2 * max_age_us)
        # The newest sample's tree, with the changes of any sets that came late. The next sample
        # starts from this, or else a late change would be lost for a refresh period.
        self._tree = SubstreamTree()
        self._outlier: PoseSample | None = None

    def time_bases(self, time_us: int) -> list[Sequence[PoseSample]]:
        """Returns the lists of samples in which to look for a time, the likelier one first.

        An outlier gets a list of its own, since its time stamp may be of another clock.
        """
        if not (outlier := self._outlier):
            return [self.samples]
        is_near = abs(time_us - outlier.time_us) < MAX_REORDER_US // 2
        return [[outlier], self.samples] if is_near else [self.samples, [outlier]]

    def previous(self, time_us: int) -> PoseSample | None:
        """Returns the sample that a set of this time follows, or adds to."""
        if self._follows_outlier(time_us):
            return self._outlier
        index = bisect_right(self.samples, time_us, key=TIME_OF)
        return self.samples[index - 1] if index else None

    def tree_after(self, time_us: int, branches: Sequence[Branch]) -> SubstreamTree:
        """Returns the values in force once a set of this time is applied. Nothing is stored."""
        previous = self.previous(time_us)
        if previous and previous is self.samples[-1]:
            return self._tree.updated(time_us, branches)
        return (previous.tree if previous else SubstreamTree()).updated(time_us, branches)

    def add(self, sample: PoseSample, branches: Sequence[Branch]) -> list[Fault]:
        """Stores the sample that `branches` led to, and returns any fault of the sender's clock."""
        faults, outlier, samples = [], self._outlier, self.samples
        is_newest = not outlier and bool(samples) and sample.time_us >= samples[-1].time_us
        if outlier and self._follows_outlier(sample.time_us):
            if sample.time_us == outlier.time_us:
                self._outlier = sample  # one corrupt time may be on several sets: no confirmation
                return []
            if (step_us := outlier.time_us - samples[-1].time_us) < 0:
                detail = f"pose time went back {-step_us / 1e6:.3f} s"
                faults.append(Fault(Reason.CLOCK_JUMP, detail))
                samples.clear()
            samples.append(outlier)
            self._tree = outlier.tree
        elif not self._fits(sample.time_us):
            self._outlier = sample
            return [_dropped(outlier)] if outlier else []
        elif outlier:
            faults.append(_dropped(outlier))
        self._outlier = None
        self._tree = sample.tree if is_newest else self._tree.updated(sample.time_us, branches)
        self._insert(sample)
        return faults

    def _fits(self, time_us: int) -> bool:
        """Whether a time is continuous with the history."""
        step_us = time_us - self.samples[-1].time_us if self.samples else 0
        return is_continuous(step_us, self._max_gap_us)

    def _follows_outlier(self, time_us: int) -> bool:
        """Whether a time goes on from the outlier's, and not from the history's."""
        if not self._outlier or self._fits(time_us):
            return False
        # Two times ahead of the history may be any distance apart, as a slow sender's are. Two
        # behind it would clear it, so they must be close together.
        is_ahead = self._outlier.time_us > self.samples[-1].time_us
        step_us = time_us - self._outlier.time_us
        return step_us >= 0 and (is_ahead or step_us <= self._max_gap_us)

    def _insert(self, sample: PoseSample) -> None:
        """Puts a sample in order, in place of any with the same time, and enforces the bounds."""
        samples = self.samples
        start = bisect_left(samples, sample.time_us, key=TIME_OF)
        samples[start : bisect_right(samples, sample.time_us, key=TIME_OF)] = [sample]
        expired = bisect_left(samples, samples[-1].time_us - self._span_us, key=TIME_OF)
        del samples[: max(expired, len(samples) - self._max_samples)]


def _dropped(outlier: PoseSample) -> Fault:
    detail = f"a pose's time, {outlier.time_us}, is far from those around it; it was dropped"
    return Fault(Reason.CLOCK_JUMP, detail)
