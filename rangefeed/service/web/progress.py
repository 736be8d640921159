"""A frame that comes out of order is cached too, but the page never steps back to it."""

from rangefeed.service.web.history import Progress as Progress
