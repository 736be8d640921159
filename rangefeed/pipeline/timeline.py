"""All that surrounds a source's range frames in time: pose and security marking."""

from rangefeed.codecs.limits import Limits
from rangefeed.codecs.st0102 import CLASSIFICATIONS
from rangefeed.pipeline.bounded import bounded
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pose import PoseTimeline

Program = int | None


class Timeline:
    """Programs are kept apart, since each may be another aircraft or sensor."""

    def __init__(self, options: Options, limits: Limits) -> None:
        self.companion: Timeline | None = None  # of the source that carries our video
        self.ground_hae: float | None = None  # where the last range frame's centre fell
        self._options = options
        self._limits = limits
        self._poses: dict[Program, PoseTimeline] = {}

    def own_poses(self, program: Program) -> PoseTimeline:
        """To add to. What came before the program tables belongs to the first program."""
        if program not in self._poses and list(self._poses) == [None]:
            self._poses[program] = self._poses.pop(None)
        return bounded(self._poses, program, self._new_poses)

    def poses(self, program: Program) -> PoseTimeline | None:
        """The program's own; else the only one there is; else the companion's."""
        filled = {number: poses for number, poses in self._poses.items() if not poses.is_empty}
        if program in filled or len(filled) == 1:
            return filled.get(program) or next(iter(filled.values()))
        if self.companion and not filled:
            theirs = [poses for poses in self.companion._poses.values() if not poses.is_empty]
            return theirs[0] if len(theirs) == 1 else None
        return None

    @property
    def marking(self) -> str | None:
        """The highest that this source, or its companion, now carries."""
        tables = [
            *self._poses.values(),
            *(self.companion._poses.values() if self.companion else ()),
        ]
        markings = [poses.marking for poses in tables if poses.marking]
        highest = max(markings, key=lambda m: CLASSIFICATIONS.index(m.classification), default=None)
        return highest.banner if highest else None

    def _new_poses(self) -> PoseTimeline:
        return PoseTimeline(
            round(self._options.pose_max_age_s * 1e6),
            sigmas_in_metres=self._options.pose_sigmas_in_metres,
            limits=self._limits,
        )
