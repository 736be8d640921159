"""Reads and writes files for the offline commands and the Python API. Internal.

From a recording to results (`read`, `decode`, `inspect`):

  recordings    opens a stream file or a packet capture, and decompresses it
  decoding      runs a recording through the pipeline
  reading       `rangefeed.read`
  decode_job    `decode`: events to JSON lines and exports, within a `time_window`
  export/       the files that `decode --out` writes
  survey        what `inspect` reports; `summaries` words the faults for both commands

Towards a stream (`replay`, `write`, `encode`):

  playback      a recording as datagrams, each with its time to be sent
  produce/      range frames to ST 1002

For several commands:

  tables/       CSV files of points and poses
  sensor_files  the sensor descriptions of `intersect`
  rsm_files     RSM grids in NITF files
  output_files  writes a file atomically, and keeps what it replaces
"""
