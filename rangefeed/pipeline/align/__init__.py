"""A frame to its video frame, its collaborative image and the ground; and the checks on each."""
