"""A read-only HTTP server that other web sites cannot read through the user's browser."""

import errno
import ipaddress
import socket
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import urlsplit

from kviff_ros.core.errors import InputError

Route = Callable[[str], bytes]
"""The body for a query string. The path's suffix gives its type."""

MOST_CONNECTIONS = 128  # A browser holds up to six, and each takes a thread.
_IDLE = 20.0  # Seconds after which a silent connection is closed.
_DEBIAN_LEAFLET = Path("/usr/share/javascript/leaflet")
_TYPES = {
    "": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".json": "application/json",
    ".bin": "application/octet-stream",
    ".png": "image/png",
    ".svg": "image/svg+xml",
    ".txt": "text/plain; charset=utf-8",
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def static_routes() -> dict[str, Route]:
    """The page's files and Leaflet's, read once. No request names a file on disk."""
    own = Path(__file__).with_name("static")
    files = {f"/{path.name}": path for path in own.iterdir() if path.suffix in _TYPES and path.is_file()}
    files |= {"/": own / "index.html"} | {f"/{name}": _leaflet() / name for name in ("leaflet.js", "leaflet.css")}
    return {route: _constant(path.read_bytes()) for route, path in files.items()}


class Server(ThreadingTCPServer):
    """Listens from the start, and answers on its own threads until `close`.

    Raises:
        InputError: The address cannot be had.
    """

    allow_reuse_address = daemon_threads = True
    request_queue_size = MOST_CONNECTIONS

    def __init__(self, host: str, port: int, names: Sequence[str], routes: Mapping[str, Route]) -> None:
        self.routes = routes
        self._open: set[Any] = set()
        try:
            self.address_family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            super().__init__(address, _Handler)  # type: ignore[arg-type]
        except (OSError, UnicodeError) as error:
            remedy = "choose another web.port" if getattr(error, "errno", 0) == errno.EADDRINUSE else "check web.host"
            reason = getattr(error, "strerror", None) or "it is no host name"
            raise InputError(f"cannot listen on {host!r:.80}, port {port}: {reason}; {remedy}") from None
        bound, port = self.socket.getsockname()[:2]
        self.private = ipaddress.ip_address(bound).is_loopback
        machine = socket.gethostname()
        own = () if self.private else (machine, f"{machine.partition('.')[0]}.local")
        self._names = {name.lower().rstrip(".") for name in ("localhost", host, *own, *names)}
        shown = "localhost" if ipaddress.ip_address(bound).is_unspecified else f"[{bound}]" if ":" in bound else bound
        self.url = f"http://{shown}:{port}/"
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        for connection in self._open.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def refusal(self, path: str, headers: Any) -> str:
        """Why a request gets no answer, or "".

        A site can point its own name at this machine (DNS rebinding), so only names that the user gave are served.
        An address cannot be pointed anywhere. Any port will do, since an SSH tunnel changes it.
        """
        host, origin = headers.get("Host", "").lower(), headers.get("Origin")
        try:
            name = (urlsplit(f"//{host}").hostname or "").rstrip(".")
            if name not in self._names:
                ipaddress.ip_address(name)
        except ValueError:
            return "This server does not go by that name. If it should, add the name to web.names."
        foreign = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
        if foreign or (path != "/" and headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")):
            return "Other sites may link to this page, but not read it."
        return ""

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._open.add(request)
        return len(self._open) <= MOST_CONNECTIONS

    def close_request(self, request: Any) -> None:
        self._open.discard(request)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exc_info()[1], OSError):  # Closing a tab resets its connections.
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    """The base class answers every other method with 501."""

    server: Server
    protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", _IDLE, True

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if refusal := self.server.refusal(path, self.headers):
            self._send(HTTPStatus.FORBIDDEN, ".txt", f"{refusal}\n".encode())
        elif path in self.server.routes:
            self._send(HTTPStatus.OK, Path(path).suffix, self.server.routes[path](query))
        else:
            self._send(HTTPStatus.NOT_FOUND, ".txt", b"There is no such page.\n")

    do_HEAD = do_GET

    def log_message(self, *_: Any) -> None:
        pass

    def version_string(self) -> str:
        return "kviff_web"

    def _send(self, status: HTTPStatus, suffix: str, body: bytes) -> None:
        self.send_response(status)
        for name, value in {**_HEADERS, "Content-Type": _TYPES[suffix], "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        if status != HTTPStatus.OK or "Content-Length" in self.headers or "Transfer-Encoding" in self.headers:
            self.send_header("Connection", "close")  # A body is not read, and must not pass for the next request.
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)


def _constant(body: bytes) -> Route:
    return lambda _query: body


def _leaflet() -> Path:
    try:
        from xstatic.pkg import leaflet
    except ImportError:
        if (_DEBIAN_LEAFLET / "leaflet.js").exists():
            return _DEBIAN_LEAFLET
        raise InputError("the page needs Leaflet: pip install XStatic-Leaflet, or apt install libjs-leaflet") from None
    return Path(leaflet.BASE_DIR)
