"""Photogrammetry on arrays: the plane fit, homographies, sensor models and the Earth's shape.

Nothing here knows a stream, a clock or a message. `sensor.py` states the conventions, so read it
first. The rest falls into groups, each in reading order:

    Compression      plane
    The Earth        geodesy, geoid, rotation
    Frame camera     frame_camera, distortion, footprint
    Image to image   projective, depth_buffer
    Image to ground  cloud, accuracy, range_camera, separation
    Line scanner     trajectory, line_scanner
    RSM              rsm_grid, ground_systems, rsm_sensor, grid_fit
    Stereo           intersection

Only `RsmGrid` is public.
"""

from rangefeed.geometry.rsm_grid import RsmGrid

__all__ = ["RsmGrid"]
