"""Joins the sections of ST 1002 sets into range frames, and cuts range frames into sections.

Decoded sets come in from `pipeline.py`. Frames and single points go out to `align/`, which matches
them to video and to the ground. `codecs/st1002_section.py` explains a section; then read:

    range_streams    the way in: one assembler for each stream of a source
    assembler        which sections make a frame, and when to stop waiting for the rest
    strips           where each section goes in the image, and its decoding into metres
    measurement      what comes out
    duplicates       tells a copy made by the network from a sender that starts again
    frame_order      sorts a recording's frames by time
    lost_frames      counts the frames of which nothing usable came
    range_frame      the public `RangeFrame`, which `align/` makes from an assembled frame
    encoder          the way back: a range image to ST 1002 packets
"""
