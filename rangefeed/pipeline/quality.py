"""Warnings that a place or a video match may be wrong. They are published as `warnings`.

A `Fault` usually reports data that was lost or discarded. A warning goes with data that is
published all the same, although the stream contradicts it or something had to be assumed.
"""

from dataclasses import dataclass

from rangefeed.codecs.faults import AdviceEnum


class WarningCode(AdviceEnum):
    """The kinds of warning, each with its advice to the user.

    The codes are message fields and metric labels, so none may be renamed or removed.
    """

    CENTRE_MISMATCH = (
        "centre_mismatch",
        "The sensor's angles do not point at the frame centre that the producer sends.",
    )
    CORNER_MISMATCH = (
        "corner_mismatch",
        "The field of view or the roll does not give the corners that the producer sends.",
    )
    SLANT_RANGE_MISMATCH = (
        "slant_range_mismatch",
        "The producer's slant range disagrees with its frame centre or with the range measured.",
    )
    POSITION_JUMP = "position_jump", "The position jumped faster than an aircraft flies."
    ATTITUDE_JUMP = (
        "attitude_jump",
        "The line of sight jumped faster than a turret turns. Two sensors may share one stream.",
    )
    NO_FIX = "no_fix", "The producer reports 0, 0: its receiver has no fix."
    POSE_CONFLICT = (
        "pose_conflict",
        "Different poses carry one time stamp. Check the producer's clock.",
    )
    POSE_GAP = "pose_gap", "No pose was sent near this time, and the sensor was moving."
    POSE_AMBIGUOUS = (
        "pose_ambiguous",
        "Several sensors send a pose, and none is in the range data's stream. Set pose_pid.",
    )
    ERROR_UNBOUNDED = (
        "error_unbounded",
        "The producer says that an error of the pose is over the most that it can state.",
    )
    IMPLAUSIBLE_HEIGHT = (
        "implausible_height",
        "The place is far below or above the ground. Check the pose and the range's units.",
    )
    TRANSFORM_MISFIT = (
        "transform_misfit",
        "The range image does not land on the middle of the video.",
    )
    AMEND_NOT_FOUND = (
        "amend_not_found",
        "The pose option matches no amend set, so the base pose is used.",
    )
    ASSUMED_LEVEL = "assumed_level", "No pitch or roll is sent, and level flight is assumed."
    CHECKSUM_IGNORED = (
        "checksum_ignored",
        "The pose came in a set whose checksum is wrong, so damage would go unseen.",
    )
    VIDEO_CLOCK = (
        "video_clock",
        "The video's ST 0604 times are on another clock, so it is matched by PTS.",
    )


JUMPS = (WarningCode.POSITION_JUMP, WarningCode.ATTITUDE_JUMP)


@dataclass(frozen=True, slots=True)
class QualityWarning:
    """One warning. `detail` is text for people, and never becomes a label or a topic."""

    code: WarningCode
    detail: str


QualityWarnings = tuple[QualityWarning, ...]


def merge(*groups: QualityWarnings) -> QualityWarnings:
    """Joins groups of warnings, keeping the first warning of each code."""
    if not any(groups):
        return ()
    first: dict[WarningCode, QualityWarning] = {}
    for group in groups:
        for warning in group:
            first.setdefault(warning.code, warning)
    return tuple(first.values())


def codes(warnings: QualityWarnings) -> tuple[str, ...]:
    """Returns the codes as they appear in a message's `warnings`."""
    return tuple(warning.code.value for warning in warnings)
