"""The daemon's HTTP server: its routes, its access token, and the page's static files.

    /metrics                  Prometheus metrics
    /healthz, /readyz         Liveness and readiness probes
    /api/...                  The locate API and its OpenAPI document (`locate_api`)
    /, /ui/FILE               The page, from static/
    /ui/live                  The page's WebSocket (`live`)
    /ui/frame, /ui/mark, ...  The page's other requests (`page_requests`)

If the daemon has a token, every route but the two probes needs it. A program sends it as a bearer
token. A browser opens `/?token=TOKEN` once, and is redirected to `/` with a cookie.

`add_routes` adds every route that needs the sources: the API and the page.
"""

import contextlib
import hashlib
import hmac
import socket
from collections.abc import AsyncIterator, Callable
from functools import partial
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler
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
_OPEN_PATHS = ("/healthz", "/readyz")  # a probe sends no token, and learns nothing secret
# Not from `mimetypes`: on Windows that may call a script text/plain, which browsers refuse to run.
_CONTENT_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# The page shows text that comes from the stream. Under this Content Security Policy it can load and
# reach nothing but the daemon, and no string can be assigned as markup or as script.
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


def make_app(
    metrics: Metrics, publisher: Publisher, token: Callable[[], str | None]
) -> web.Application:
    """Returns the application with its metrics and probes. `add_routes` adds the other routes.

    `token` is called for each request, since a reload may change the token.
    """

    @web.middleware
    async def authenticate(request: web.Request, handler: Handler) -> web.StreamResponse:
        if (current := token()) and request.path not in _OPEN_PATHS:
            return await _require_token(current, request, handler)
        return await handler(request)

    async def scrape(_: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        return web.Response(body=metrics.render(), headers=headers)

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(_: web.Request) -> web.Response:
        """Reports whether the daemon can publish.

        A source that is down does not count, or a load balancer would cut off the others too.
        """
        if publisher.connected:
            return web.Response(text="ready\n")
        why = "not connected to the broker" if publisher.problem else "starting"
        return web.Response(status=503, text=f"{why}\n")

    app = web.Application(middlewares=[authenticate])
    app.router.add_get("/metrics", scrape)
    app.router.add_get("/healthz", health)
    app.router.add_get("/readyz", readiness)
    return app


def add_routes(
    app: web.Application,
    sources: SourceSet,
    publisher: Publisher,
    deliveries: Deliveries,
    held_bytes: int,
) -> None:
    """Adds the API and the page, and starts to keep a history of each source for them."""
    histories = SourceHistories(sources.runners, held_bytes)
    sources.on_change = histories.sync_sources
    app.cleanup_ctx.append(histories.run_in_background)
    # A source's name may hold braces, which aiohttp's default pattern does not match.
    locate_path = api_models.LOCATE_PATH.replace("{source}", "{source:[^/]+}")
    app.router.add_get(locate_path, partial(locate_api.handle_locate, histories))
    app.router.add_get(api_models.OPENAPI_PATH, locate_api.handle_openapi)
    requests = PageRequests(histories)
    app.router.add_get("/ui/live", LiveFeed(histories, publisher, deliveries).handle)
    app.router.add_get("/ui/frame", requests.frame)
    app.router.add_post("/ui/mark", requests.mark)
    app.router.add_post("/ui/pause", requests.pause)
    app.router.add_post("/ui/resume", requests.resume)
    for file in files(__package__).joinpath("static").iterdir():
        if content_type := _CONTENT_TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/ui/{file.name}"
            app.router.add_get(path, partial(_static_file, file.read_bytes(), content_type))


@contextlib.asynccontextmanager
async def serve(app: web.Application, sock: socket.socket) -> AsyncIterator[None]:
    """Serves the application on a socket that is already bound, until the context ends."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=_SHUTDOWN_S)
    await runner.setup()
    try:
        await web.SockSite(runner, sock).start()
        yield
    finally:
        await runner.cleanup()


async def _static_file(body: bytes, content_type: str, _: web.Request) -> web.Response:
    return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)


async def _require_token(token: str, request: web.Request, handler: Handler) -> web.StreamResponse:
    """Passes a request on to `handler` if it has the token or its cookie, or logs a browser in."""
    expected = _digest(token)
    # The cookie's name depends on the token: cookies ignore ports, and daemons may share a host.
    cookie = f"rangefeed-{_digest(expected)[:8]}"
    in_url = request.query.get("token", "")
    if request.path == "/" and hmac.compare_digest(_digest(in_url), expected):
        response = web.Response(status=303, headers={"Location": "./"})
        response.set_cookie(cookie, expected, httponly=True, samesite="Lax", secure=request.secure)
        return response
    scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
    offered = _digest(bearer) if scheme.lower() == "bearer" else request.cookies.get(cookie, "")
    if offered.isascii() and hmac.compare_digest(offered, expected):
        return await handler(request)
    text = "A token is needed: send Authorization: Bearer TOKEN, or open /?token=TOKEN\n"
    return web.Response(status=401, text=text, headers={"WWW-Authenticate": "Bearer"})


def _digest(text: str) -> str:
    """Hashes a token, so that any token fits a cookie and compares in constant time."""
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()
