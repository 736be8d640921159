"""One standard's recent samples, in time order, whatever the sender's clock does."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.pipeline.discontinuity import MAX_REORDER_US, is_continuous
from rangefeed.pipeline.pose.camera_pose import NoPose, Pose
from rangefeed.pipeline.pose.motion import Motion
from rangefeed.pipeline.pose.substreams import Branch, Path, Tree, is_passing, parent_of
from rangefeed.pipeline.quality import QualityWarnings

_MIN_LEAP_US = 5_000_000
TIME_OF = attrgetter("time_us")


class NodePose(NamedTuple):
    pose: Pose | NoPose  # from the values as they are held
    motion: Motion | None


@dataclass(frozen=True, slots=True)
class PoseSample:
    time_us: int
    tree: Tree
    views: Mapping[Path, NodePose]
    settled: dict[Path, Pose | NoPose] = field(default_factory=dict)  # a cache, for `Track`

    def leg(self, path: Path) -> int | None:
        """None where the node has no pose."""
        pose, motion = self.views.get(path, (None, None))
        return motion.leg if motion and isinstance(pose, Pose) else None

    def warnings(self, path: Path) -> QualityWarnings:
        """Of how the node, or a parent of it, has moved."""
        _, motion = self.views.get(path, (None, None))
        own = motion.warnings if motion else ()
        return (*own, *self.warnings(parent_of(path))) if is_passing(path) else own


class SampleHistory:
    """A sample whose time is far from the rest waits aside as `_stray`, until the next one shows
    whether the clock jumped or that one time was wrong. Meanwhile it answers for its own time.
    """

    def __init__(self, span_us: int, max_samples: int, max_age_us: int) -> None:
        self._span_us, self._max_samples = span_us, max_samples
        self._leap_us = max(_MIN_LEAP_US, 2 * max_age_us)
        self._samples: list[PoseSample] = []
        self._tree = Tree()  # every value at its newest, late arrivals included
        self._stray: PoseSample | None = None

    @property
    def samples(self) -> Sequence[PoseSample]:
        return self._samples

    def runs(self, time_us: int) -> list[Sequence[PoseSample]]:
        """Each list of samples that share one clock, the likelier to be that of `time_us` first."""
        if not self._stray:
            return [self._samples]
        is_of_stray = abs(time_us - self._stray.time_us) < MAX_REORDER_US // 2
        return [[self._stray], self._samples] if is_of_stray else [self._samples, [self._stray]]

    def previous(self, time_us: int) -> PoseSample | None:
        """The sample that a set of this time follows, or adds to."""
        if self._stray and self._continues_stray(time_us):
            return self._stray
        index = bisect_right(self._samples, time_us, key=TIME_OF)
        return self._samples[index - 1] if index else None

    def tree_after(self, time_us: int, branches: Sequence[Branch]) -> Tree:
        """All values at `time_us`, given a set of that time."""
        previous = self.previous(time_us)
        if previous and previous is self._samples[-1]:
            return self._tree.updated(time_us, branches)
        return (previous.tree if previous else Tree()).updated(time_us, branches)

    def add(self, sample: PoseSample, branches: Sequence[Branch]) -> list[Fault]:
        faults, stray = [], self._stray
        is_next = not stray and bool(self._samples) and sample.time_us >= self._samples[-1].time_us
        if stray and self._continues_stray(sample.time_us):
            if sample.time_us == stray.time_us:
                self._stray = sample  # one wrong time may be on several sets
                return []
            if (step_us := stray.time_us - self._samples[-1].time_us) < 0:
                detail = f"pose time went back {-step_us / 1e6:.3f} s"
                faults.append(Fault(Reason.CLOCK_JUMP, detail))
                self._samples.clear()
            self._samples.append(stray)
            self._tree = stray.tree
        elif not self._fits(sample.time_us):
            self._stray = sample
            return [_dropped(stray)] if stray else []
        elif stray:
            faults.append(_dropped(stray))
        self._stray = None
        self._tree = sample.tree if is_next else self._tree.updated(sample.time_us, branches)
        self._insert(sample)
        return faults

    def _fits(self, time_us: int) -> bool:
        step_us = time_us - self._samples[-1].time_us if self._samples else 0
        return is_continuous(step_us, self._leap_us)

    def _continues_stray(self, time_us: int) -> bool:
        if not self._stray or self._fits(time_us):
            return False
        # Two times ahead of the rest may be a slow sender. Two behind must be close together.
        is_ahead = self._stray.time_us > self._samples[-1].time_us
        step_us = time_us - self._stray.time_us
        return step_us >= 0 and (is_ahead or step_us <= self._leap_us)

    def _insert(self, sample: PoseSample) -> None:
        samples = self._samples
        start = bisect_left(samples, sample.time_us, key=TIME_OF)
        samples[start : bisect_right(samples, sample.time_us, key=TIME_OF)] = [sample]
        expired = bisect_left(samples, samples[-1].time_us - self._span_us, key=TIME_OF)
        del samples[: max(expired, len(samples) - self._max_samples)]


def _dropped(stray: PoseSample) -> Fault:
    detail = f"a pose's time, {stray.time_us}, is far from those around it; it was dropped"
    return Fault(Reason.CLOCK_JUMP, detail)
