"""Where a source's camera was and how it pointed, at any time, from its metadata."""

from rangefeed.pipeline.pose.camera_pose import (
    Amendment,
    Calibration,
    Datum,
    FieldOfView,
    Method,
    NoPose,
    Pose,
    PoseChoice,
    Standard,
)
from rangefeed.pipeline.pose.platform import Platform, Position
from rangefeed.pipeline.pose.pose_timeline import PoseTimeline, PoseUpdate
from rangefeed.pipeline.pose.registration import Registration, Residuals

__all__ = [
    "Amendment",
    "Calibration",
    "Datum",
    "FieldOfView",
    "Method",
    "NoPose",
    "Platform",
    "Pose",
    "PoseChoice",
    "PoseTimeline",
    "PoseUpdate",
    "Position",
    "Registration",
    "Residuals",
    "Standard",
]
