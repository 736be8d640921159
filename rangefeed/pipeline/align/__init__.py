"""Ties each range measurement to its video frame, to its pose, and so to the ground.

Whole frames and single points come in from `pipeline/frames`, and pass through two stages. Each
stage may hold a measurement, for a bounded time, until what it needs has come:

    Measurement ─► VideoMatcher ─► Matched ─► Locator ─► Frame, LocatedFrame, Point

Read the modules in this order:

    sync_queue.py       The bounded wait that both stages use.
    video_matching.py   The video frame nearest in time, across the video's and the KLV's clocks.
    locator.py          When a measurement is located, and when again.
    transform.py        The ST 1202 transformation, as a homography from range to video pixels.
    geolocation.py      From a pose and ranges to a camera and a place on the ground.
    plausibility.py     Whether that place can be true.

The other two serve the products, and run only for a frame that needs them:

    collaborative.py    The model of a sensor that does not share the range sensor's aperture.
    alignment.py        The range image, resampled onto the other sensor's pixel grid.
"""
