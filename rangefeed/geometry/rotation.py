"""Conversions between 3 × 3 rotation matrices, Euler angles and rotation vectors; and slerp."""

import math

import numpy as np

from rangefeed.geometry.sensor import Floats


def from_angles(heading: float, pitch: float, roll: float) -> Floats:
    """Returns Rz(heading)·Ry(pitch)·Rx(roll), for angles in degrees.

    It takes a body's axes (forward, right, down) to its parent's: an aircraft's to north-east-down,
    or a gimbal's to the aircraft's.
    """
    angles = [math.radians(angle) for angle in (heading, pitch, roll)]
    sh, sp, sr = map(math.sin, angles)
    ch, cp, cr = map(math.cos, angles)
    return np.array(
        [
            [ch * cp, ch * sp * sr - sh * cr, ch * sp * cr + sh * sr],
            [sh * cp, sh * sp * sr + ch * cr, sh * sp * cr - ch * sr],
            [-sp, cp * sr, cp * cr],
        ]
    )


def to_angles(rotation: Floats) -> tuple[float, float, float]:
    """Returns the (heading, pitch, roll) of a rotation, in degrees, with heading in [0, 360).

    Straight up or down, heading and roll turn about the same axis, and the roll is taken as zero.
    """
    level = math.hypot(rotation[0, 0], rotation[1, 0])
    pitch = math.atan2(-rotation[2, 0], level)
    if level < 1e-9:
        heading, roll = math.atan2(-rotation[0, 1], rotation[1, 1]), 0.0
    else:
        heading = math.atan2(rotation[1, 0], rotation[0, 0])
        roll = math.atan2(rotation[2, 1], rotation[2, 2])
    return (math.degrees(heading) + 360) % 360, math.degrees(pitch), math.degrees(roll)


def cross_matrix(vector: Floats) -> Floats:
    """Returns the matrix M for which M @ v is the cross product `vector` × v."""
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def from_vector(vector: Floats) -> Floats:
    """Returns the rotation about `vector` by its length in radians (Rodrigues' formula)."""
    angle = math.hypot(*vector)
    cross = cross_matrix(vector / (angle or 1.0))
    return np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * (cross @ cross)


def to_vector(rotation: Floats) -> Floats:
    """Returns a rotation's axis times its angle in radians, by the shorter way round."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rotation.tolist()
    # Each row is the rotation's quaternion, scaled by four times one of its own components.
    # The row with the largest scale, which is on the diagonal, loses least to rounding.
    rows = (
        (1 + xx + yy + zz, zy - yz, xz - zx, yx - xy),
        (zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx),
        (xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy),
        (yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz),
    )
    cosine, *axis = rows[max(range(4), key=lambda index: rows[index][index])]
    sine = math.hypot(*axis)
    angle = math.copysign(2 * math.atan2(sine, abs(cosine)), cosine)
    return np.array(axis) * (angle / (sine or 1.0))


def slerp(start: Floats, end: Floats, share: float) -> Floats:
    """Interpolates at a steady rate from `start` (share 0) to `end` (1), or extrapolates."""
    return start @ from_vector(share * to_vector(start.T @ end))
