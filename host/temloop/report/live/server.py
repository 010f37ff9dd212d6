"""Serve the live page on loopback. Each request has a thread of its own, so none can hold up the stream."""

import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources

from temloop.model.errors import InputError
from temloop.report.live.recent import Recent

LOOPBACK = "127.0.0.1"
# A browser that has asked within this time gets as long again to fetch the stream's end.
PARTING_SECONDS = 1.0
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

_Files = dict[str, tuple[str, bytes]]


class _Server(ThreadingHTTPServer):
    last_asked = -PARTING_SECONDS


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def __init__(self, recent: Recent, files: _Files, told_end: threading.Event, *arguments: object) -> None:
        self._recent, self._files, self._told_end = recent, files, told_end
        with suppress(OSError):  # a browser may leave at any moment
            super().__init__(*arguments)  # type: ignore[arg-type]

    def do_GET(self) -> None:
        # Another site can point a name of its own at this address, or ask for it from a script.
        hosts = {f"{name}:{self.server.server_port}" for name in (LOOPBACK, "localhost")}
        host = self.headers.get("Host", "").lower()
        if host not in hosts or self.headers.get("Origin", f"http://{host}") != f"http://{host}":
            self.send_error(HTTPStatus.FORBIDDEN)
        elif self.path == "/recent.json":
            self.server.last_asked, snapshot = time.monotonic(), self._recent.snapshot()
            self._send("application/json", json.dumps(snapshot).encode())
            if snapshot["ended"]:
                self._told_end.set()
        elif self.path in self._files:
            self._send(*self._files[self.path])
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, kind: str, body: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        for name, value in (
            HEADERS | {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": len(body)}
        ).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Standard error is the status line's."""


def _files() -> _Files:
    try:
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise InputError(
            'the live page needs the `view` extra. In temloop\'s folder, run: pip install ".[view]"'
        ) from error
    own = resources.files("temloop.report")
    return {
        "/": ("text/html", (own / "live" / "page.html").read_bytes()),
        "/view.js": ("text/javascript", (own / "live" / "view.js").read_bytes()),
        "/report.css": ("text/css", (own / "report.css").read_bytes()),
        "/plotly.js": ("text/javascript", get_plotlyjs().encode()),
    }


@contextmanager
def serving(recent: Recent, port: int = 0) -> Iterator[str]:
    """Yield the page's address. Port 0 is any free one."""
    told_end = threading.Event()
    handler = partial(_Handler, recent, _files(), told_end)
    try:
        server = _Server((LOOPBACK, port), handler)
    except OSError as error:
        raise InputError(f"can't serve the live page on port {port}: {error.strerror}") from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_port}/"
        finally:
            recent.ended = True
            if time.monotonic() - server.last_asked < PARTING_SECONDS:
                told_end.wait(PARTING_SECONDS)
            server.shutdown()
