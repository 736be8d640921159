"""RTSP that carries MPEG-TS, over TCP or UDP."""
