"""Turns range frames into an ST 1002 stream: the work of `write` and `encode`.

Read in this order:

  image_files   reads the frames of `encode` from array and image files
  producer      validates each frame, encodes it and multiplexes it
  cameras       finds the camera to write with a frame
  metadata      writes that camera and the security marking as ST 0601 and ST 1107
"""
