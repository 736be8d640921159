"""Recordings in; exports, tables and streams out; and the survey of a stream. Internal."""
