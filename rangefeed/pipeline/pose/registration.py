"""An ST 1601 result, with the poses before and after it."""

from dataclasses import dataclass

from rangefeed.codecs.st1601 import GeoRegistration
from rangefeed.geometry import geodesy
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.pose.camera_pose import NoPose, Pose, Shape
from rangefeed.pipeline.pose.platform import Platform
from rangefeed.pipeline.quality import QualityWarnings, merge

NO_AMENDMENT = NoPose("the ST 1601 set is not in an amend set")


@dataclass(frozen=True, slots=True, eq=False)
class Residuals:
    """N × 2 (row, column): where a pose puts each ground point, less where it was seen.

    NaN for a point behind the camera.
    """

    before: Floats | NoPose
    after: Floats | NoPose


@dataclass(frozen=True, slots=True, eq=False)
class Registration:
    time_us: int | None
    result: GeoRegistration
    amend_index: int | None  # None outside an amend set
    base: Platform | None  # None for a set that came alone
    amended: Platform | None
    base_pose: Pose | NoPose
    amended_pose: Pose | NoPose
    packet_warnings: QualityWarnings = ()

    @property
    def warnings(self) -> QualityWarnings:
        return merge(self.base_pose.warnings, self.amended_pose.warnings, self.packet_warnings)

    def residuals(self, shape: Shape | None) -> Residuals:
        """`shape` is the video's (rows, columns)."""
        before, after = (self._misses(pose, shape) for pose in (self.base_pose, self.amended_pose))
        return Residuals(before, after)

    def _misses(self, pose: Pose | NoPose, shape: Shape | None) -> Floats | NoPose:
        pixels, ground, heights = self.result.pixels, self.result.ground, self.result.heights
        if pixels is None or ground is None or heights is None:
            return NoPose("the tie points lack pixels, ground positions or heights (tags 4, 5, 8)")
        camera = pose.camera(shape) if isinstance(pose, Pose) else pose
        if isinstance(camera, NoPose):
            return camera
        projected = camera.ground_to_image(geodesy.to_ecef(ground[:, 0], ground[:, 1], heights))
        return projected - (pixels + 0.5)  # tie points count pixels from 0
