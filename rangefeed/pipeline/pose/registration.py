"""An ST 1601 geo-registration result, with the poses before and after it.

Geo-registration revises a sensor model (ST 1601.2 §5), for example to fit a reference image. The
revised ST 0601 items travel in an amend set, and an ST 1601 set inside it names the algorithm and
may list its tie points (ST 1601.2 Appendix A). Projecting those points through both poses shows
how much the correction gained.
"""

from dataclasses import dataclass
from typing import NamedTuple

from rangefeed.codecs.st1601 import GeoRegistration
from rangefeed.geometry import geodesy
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.pose.camera_pose import NoPose, Pose, Shape
from rangefeed.pipeline.pose.platform import Platform
from rangefeed.pipeline.quality import QualityWarnings, merge

_NO_AMENDMENT = NoPose("the ST 1601 set is not in an amend set")


class Residuals(NamedTuple):
    """The tie points' reprojection errors, under the base pose and under the amended one.

    Each is N × 2 (row, column): where the pose puts a ground point, minus where it was seen. A
    point behind the camera gives NaN.
    """

    before: Floats | NoPose
    after: Floats | NoPose


@dataclass(frozen=True, slots=True, eq=False)
class Registration:
    """One ST 1601 set, with the platform's state before and after the amend set that holds it."""

    time_us: int | None
    result: GeoRegistration
    base_pose: Pose | NoPose
    base: Platform | None = None  # None for a set that came alone, outside ST 0601
    amended: Platform | None = None  # None outside an amend set
    amend_index: int | None = None  # None outside the root's amend sets
    packet_warnings: QualityWarnings = ()

    @property
    def amended_pose(self) -> Pose | NoPose:
        return self.amended.pose if self.amended else _NO_AMENDMENT

    @property
    def warnings(self) -> QualityWarnings:
        return merge(self.base_pose.warnings, self.amended_pose.warnings, self.packet_warnings)

    def residuals(self, shape: Shape | None) -> Residuals:
        """Projects the tie points into a video of this size, through both poses."""
        return Residuals(*(self._errors(p, shape) for p in (self.base_pose, self.amended_pose)))

    def _errors(self, pose: Pose | NoPose, shape: Shape | None) -> Floats | NoPose:
        # Tie points between an image and the ground take items 4, 5 and 8 (ST 1601.2 §6.3.4).
        pixels, ground, heights = self.result.pixels, self.result.ground, self.result.heights
        if pixels is None or ground is None or heights is None:
            return NoPose("the tie points lack pixels, ground positions or heights (tags 4, 5, 8)")
        camera = pose.camera(shape) if isinstance(pose, Pose) else pose
        if isinstance(camera, NoPose):
            return camera
        projected = camera.ground_to_image(geodesy.to_ecef(ground[:, 0], ground[:, 1], heights))
        return projected - (pixels + 0.5)  # tie points are read with pixel centres at 0, not 0.5
