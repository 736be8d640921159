"""Turns a source's metadata into a pose: where its camera was, and how it pointed, at any time.

ST 0601, ST 1107 and EG 0104 sets come in. Each is merged with the values that earlier ones left in
force, and stored as a sample. A pose is worked out from the samples when a frame asks for it.
Read the modules in this order:

    camera_pose.py        The result: `Pose`, or `NoPose` with a reason.
    report_on_change.py   The values in force, when each packet sends only some of them.
    substreams.py         The same for each of ST 0601's segment and amend sets.
    readers.py            From those values to a pose and its covariance, for each standard.
    motion.py             Whether a pose can follow from the one before it.
    samples.py            The history of samples, in time order.
    gap_filling.py        Estimates of the items that a packet left out.
    crosscheck.py         A pose against the producer's own frame centre and corners.
    track.py              The pose at a sample's time, and at any time between or beyond.
    pose_timeline.py      All of that for one KLV stream.
    sensors.py            All streams of a source, and whose pose a range stream takes.

`platform.py`, `registration.py` and `markings.py` hold the other data that is published
from the same sets.
"""

from rangefeed.pipeline.pose.camera_pose import Method, NoPose, Pose
from rangefeed.pipeline.pose.platform import Platform, Position
from rangefeed.pipeline.pose.pose_timeline import PoseTimeline
from rangefeed.pipeline.pose.registration import Registration

__all__ = ["Method", "NoPose", "Platform", "Pose", "PoseTimeline", "Position", "Registration"]
