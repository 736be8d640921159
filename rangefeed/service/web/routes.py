"""Adds `/api/`, the page and what the page asks for to the HTTP application."""

from functools import partial
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler

from rangefeed.service.deliveries import Deliveries
from rangefeed.service.mqtt.publisher import Publisher
from rangefeed.service.source_set import SourceSet
from rangefeed.service.web import api, openapi
from rangefeed.service.web.histories import SourceHistories
from rangefeed.service.web.live import LiveFeed
from rangefeed.service.web.page_tools import PageRequests

_INDEX = "index.html"
# Not `mimetypes`: on Windows it may call a script text/plain, which browsers refuse to run.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def add_routes(
    app: web.Application,
    sources: SourceSet,
    publisher: Publisher,
    deliveries: Deliveries,
    held_bytes: int,
) -> None:
    histories = SourceHistories(sources.runners, held_bytes)
    sources.on_change = histories.sync_sources
    app.cleanup_ctx.append(histories.run_in_background)
    any_name = openapi.LOCATE_PATH.replace("{source}", "{source:[^/]+}")  # braces too
    app.router.add_get(any_name, partial(api.handle_locate, histories))
    app.router.add_get(openapi.OPENAPI_PATH, api.handle_openapi)
    tools = PageRequests(histories)
    app.router.add_get("/ui/live", LiveFeed(histories, publisher, deliveries).handle)
    app.router.add_get("/ui/frame", tools.frame)
    app.router.add_post("/ui/mark", tools.mark)
    app.router.add_post("/ui/pause", tools.pause)
    app.router.add_post("/ui/resume", tools.resume)
    for file in files(__package__).joinpath("static").iterdir():
        if content_type := _TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == _INDEX else f"/ui/{file.name}"
            app.router.add_get(path, _serving(file.read_bytes(), content_type))


def _serving(body: bytes, content_type: str) -> Handler:
    async def serve(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)

    return serve
