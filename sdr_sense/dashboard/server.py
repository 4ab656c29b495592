"""The HTTP server: the page's files, its data, and the metrics."""

import errno
import socket
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from urllib.parse import parse_qs, urlsplit

import msgspec
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from sdr_sense.dashboard.metrics import Metrics
from sdr_sense.dashboard.monitor import Monitor
from sdr_sense.errors import InputError
from sdr_sense.stream.keys import is_loopback

_SCRIPTS = "page", "panels", "axis", "charts", "waterfall", "words"
_FILES = {
    "/": ("index.html", "text/html"),
    "/style.css": ("style.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in _SCRIPTS},
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; base-uri 'none'; "
        "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Server(ThreadingTCPServer):
    """Serves one monitor."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, monitor: Monitor) -> None:
        if port > 65535:
            raise InputError(f"--port must be from 0 to 65535, not {port}")
        self.monitor = monitor
        self.registry = CollectorRegistry()
        self.registry.register(Metrics(monitor))
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host.strip("[]"), port), _Handler)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise InputError(f"port {port} is in use; give another with --port, or 0 for a free one") from None
            raise InputError(f"cannot serve on {host!r}, port {port}: {error.strerror}") from None
        address, port = self.socket.getsockname()[:2]
        self.on_loopback = is_loopback(address)
        self.url = f"http://[{address}]:{port}/" if ":" in address else f"http://{address}:{port}/"

    def handle_error(self, request: socket.socket | tuple[bytes, socket.socket], client_address: object) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may leave at any time
            super().handle_error(request, self.server_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10

    def do_GET(self) -> None:
        try:
            url = urlsplit(self.path)
            host = urlsplit(f"//{self.headers.get('Host', '')}").hostname or ""
            query = parse_qs(url.query)
            cursor = int(query.get("cursor", ["0"])[0])
            frame_cursor = int(query["frames"][0]) if "frames" in query else None
        except ValueError:
            self.send_error(HTTPStatus.BAD_REQUEST)
            return
        if self.server.on_loopback and not is_loopback(host):  # another site's name may resolve to this machine
            self.send_error(HTTPStatus.FORBIDDEN, "Open the dashboard as localhost or by its loopback address")
        elif url.path == "/state":
            view = self.server.monitor.view(query.get("epoch", [""])[0], cursor, frame_cursor)
            grid = view.grid.as_table() if view.grid else None
            self._send(msgspec.json.encode(vars(view) | {"grid": grid}), "application/json")
        elif url.path == "/metrics":
            encode, content_type = choose_encoder(self.headers.get("Accept", ""))
            self._send(encode(self.server.registry), content_type)
        elif url.path in _FILES:
            name, content_type = _FILES[url.path]
            self._send((files("sdr_sense.dashboard") / "static" / name).read_bytes(), f"{content_type}; charset=utf-8")
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, body: bytes, content_type: str) -> None:
        self.send_response(HTTPStatus.OK)
        for name, value in (_HEADERS | {"Content-Type": content_type, "Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing: an open page asks several times a second."""
