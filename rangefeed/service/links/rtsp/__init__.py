"""Receives MPEG-TS in RTP from an RTSP server.

Read session.py for the requests that start the stream, and link.py for how its packets arrive.
"""
