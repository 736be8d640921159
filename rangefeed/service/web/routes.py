"""`add_routes` adds every route that needs the sources: the API and the page."""

from rangefeed.service.web.http_server import add_routes as add_routes
