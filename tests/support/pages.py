"""Helpers for tests of the page: feeding a daemon, moving the pointer, and a reverse proxy."""

import contextlib
import re
import socket
import socketserver
import threading
from datetime import UTC, datetime

from tests.support.peers import send
from tests.support.streams import cut


def feed(daemon, data, source="uav"):
    """Sends `data` and waits for each datagram to be read, as the socket buffer may be small."""
    before = daemon.metric("datagrams_total", source=source)
    for count, datagram in enumerate(cut(data, 320 * 188), start=1):
        send(daemon.port(source), [datagram])
        daemon.wait_for_metric(before + count, "datagrams_total", source=source)


def point_at(page, panel, shape, row, column):
    """Moves the pointer to the centre of a pixel of the image, of `shape`, in a panel."""
    box = page.locator(f"#{panel} .stage canvas").bounding_box()
    zoom = min(box["height"] / shape[0], box["width"] / shape[1])
    page.mouse.move(
        box["x"] + box["width"] / 2 + (column + 0.5 - shape[1] / 2) * zoom,
        box["y"] + box["height"] / 2 + (row + 0.5 - shape[0] / 2) * zoom,
    )


def stamp(time_us):
    """Formats a time as the page's captions do, without the final Z."""
    return datetime.fromtimestamp(time_us / 1e6, UTC).isoformat(" ", "milliseconds")[:-6]


class PrefixProxy(socketserver.ThreadingTCPServer):
    """A reverse proxy that serves a local port under /station/ only, WebSockets included."""

    daemon_threads = True

    def __init__(self, port):
        self.port = port
        super().__init__(("127.0.0.1", 0), None)
        self.url = f"http://127.0.0.1:{self.server_address[1]}/station/"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def finish_request(self, client, _):
        with socket.create_connection(("127.0.0.1", self.port)) as server:
            threading.Thread(
                target=self._forward, args=(server, client, bytes), daemon=True
            ).start()
            self._forward(client, server, self._without_prefix)

    @staticmethod
    def _without_prefix(data):
        return re.sub(
            rb"^(GET|POST) /(station/)?", lambda m: m[1] + (b" /" if m[2] else b" /x/"), data
        )

    @staticmethod
    def _forward(source, destination, rewrite):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                destination.sendall(rewrite(data))
            destination.shutdown(socket.SHUT_RDWR)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
