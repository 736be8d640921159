"""Range frames to an ST 1002 stream: the work of `write` and `encode`."""
