"""Sections to range frames, and range frames to sections."""
