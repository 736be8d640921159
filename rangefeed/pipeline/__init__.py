"""Bytes and a clock value in, events out. No I/O. Internal.

A datagram passes through `ingest`, then `frames` or `pose`, and then `align`.
"""
