"""Turns a source's bytes into events: range frames, points, poses and faults.

Nothing here opens a socket or reads a clock; the caller passes the time in. Start with
`pipeline.py`, which connects the four stages, and `events.py`, which lists what comes out.

    ingest/   datagrams or file chunks to checked KLV packets and video frame headers
    frames/   ST 1002 sets to whole range frames
    pose/     ST 0601, ST 1107 and EG 0104 sets to a camera at any time
    align/    a frame to its video frame and to the ground
"""
