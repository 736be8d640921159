"""Frames that come out of order are cached too, but the page never steps back to one."""

from rangefeed.service.web.history import Progress as Progress
