"""The HTTP routes.

Adds `/api/`, the page and what the page asks for to the HTTP application.
"""

import contextlib
import hashlib
import hmac
import socket
from collections.abc import AsyncIterator, Callable
from functools import lru_cache, partial
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from rangefeed.service.deliveries import Deliveries
from rangefeed.service.metrics import Metrics
from rangefeed.service.mqtt.publisher import Publisher
from rangefeed.service.source_set import SourceSet
from rangefeed.service.web import api_models, locate_api
from rangefeed.service.web.history import SourceHistories
from rangefeed.service.web.live import LiveFeed
from rangefeed.service.web.page_requests import PageRequests

_SHUTDOWN_S = 0.2
_OPEN_PATHS = ("/healthz", "/readyz")  # probes carry no secrets, and learn none


@lru_cache(maxsize=1)  # built once for each token, not for each request
def _token_guard(token: str) -> Middleware:
    """Programs send a bearer token. A browser opens `/?token=…` once, and gets a cookie."""

    # A digest fits a cookie whatever the token's characters, and compares in constant time.
    def digest(text: str) -> str:
        return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()

    expected = digest(token)
    cookie = (
        f"rangefeed-{digest(expected)[:8]}"  # cookies ignore ports, and daemons may share a host
    )

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path == "/" and hmac.compare_digest(
            digest(request.query.get("token", "")), expected
        ):
            response = web.Response(status=303, headers={"Location": "./"})
            response.set_cookie(
                cookie, expected, httponly=True, samesite="Lax", secure=request.secure
            )
            return response
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        offered = digest(bearer) if scheme.lower() == "bearer" else request.cookies.get(cookie, "")
        if request.path in _OPEN_PATHS or (
            offered.isascii() and hmac.compare_digest(offered, expected)
        ):
            return await handler(request)
        text = "A token is needed: send Authorization: Bearer TOKEN, or open /?token=TOKEN\n"
        return web.Response(status=401, text=text, headers={"WWW-Authenticate": "Bearer"})

    return guard


def make_app(
    metrics: Metrics, publisher: Publisher, token: Callable[[], str | None]
) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        current = token()  # a reload may change it
        return await (_token_guard(current)(request, handler) if current else handler(request))

    async def scrape(_: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        return web.Response(body=metrics.render(), headers=headers)

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(_: web.Request) -> web.Response:
        """A source that is down does not count, or a balancer would cut the others off too."""
        if publisher.connected:
            return web.Response(text="ready\n")
        why = "not connected to the broker" if publisher.problem else "starting"
        return web.Response(status=503, text=f"{why}\n")

    app = web.Application(middlewares=[guard])
    app.router.add_get("/metrics", scrape)
    app.router.add_get("/healthz", health)
    app.router.add_get("/readyz", readiness)
    return app


@contextlib.asynccontextmanager
async def serve(app: web.Application, sock: socket.socket) -> AsyncIterator[None]:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=_SHUTDOWN_S)
    await runner.setup()
    try:
        await web.SockSite(runner, sock).start()
        yield
    finally:
        await runner.cleanup()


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
    any_name = api_models.LOCATE_PATH.replace("{source}", "{source:[^/]+}")  # braces too
    app.router.add_get(any_name, partial(locate_api.handle_locate, histories))
    app.router.add_get(api_models.OPENAPI_PATH, locate_api.handle_openapi)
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
