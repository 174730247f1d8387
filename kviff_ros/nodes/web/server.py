"""The HTTP server of both pages, which other web sites cannot use through the user's browser. It needs no ROS."""

import errno
import ipaddress
import json
import os
import secrets
import socket
import sys
import threading
import webbrowser
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qs, urlsplit

from kviff_ros.core.errors import InputError

Route = Callable[[str], bytes]
"""The body for a query string. The path's suffix gives its type."""
Action = Callable[[bytes], Any]
"""Changes something as the body of a POST says, and gives the answer for JSON. It refuses with an InputError."""

LARGEST_BODY = 20_000_000  # bytes: more than a phone's photograph of a plan
MOST_CONNECTIONS = 128  # A browser holds up to six, and each takes a thread.
_IDLE = 20.0  # Seconds after which a silent connection is closed.
_STATIC = Path(__file__).with_name("static")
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
_PUBLIC = (".css", ".js", ".svg")  # The page's own code, which the browser loads without the token.
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def static_routes(own: Path = _STATIC) -> dict[str, Route]:
    """The files of the page in `own`, the live page's and Leaflet's, read once. No request names a file on disk."""
    paths = [*_STATIC.iterdir(), *own.iterdir(), _leaflet() / "leaflet.js", _leaflet() / "leaflet.css"]
    files = {f"/{path.name}": path for path in paths if path.suffix in _PUBLIC} | {"/": own / "index.html"}
    return {route: _constant(path.read_bytes()) for route, path in files.items()}


def as_json(content: Any) -> bytes:
    return json.dumps(content, separators=(",", ":"), allow_nan=False).encode()


class Server(ThreadingTCPServer):
    """Listens from the start, and answers on its own threads until `close`.

    A server with `actions` serves only those who have the random token in its `url`. One without is read-only.

    Raises:
        InputError: The address cannot be had.
    """

    allow_reuse_address = daemon_threads = True
    request_queue_size = MOST_CONNECTIONS

    def __init__(
        self,
        host: str,
        port: int,
        names: Sequence[str],
        routes: Mapping[str, Route],
        actions: Mapping[str, Action] | None = None,
    ) -> None:
        self.routes = routes
        self.actions = actions or {}
        self._token = secrets.token_urlsafe(12) if actions else ""
        self._open: set[Any] = set()
        try:
            self.address_family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            super().__init__(address, _Handler)  # type: ignore[arg-type]
        except (OSError, UnicodeError) as error:
            taken = getattr(error, "errno", 0) == errno.EADDRINUSE
            remedy = "choose another web.port: --set web.port=0 takes any free one" if taken else "check web.host"
            reason = getattr(error, "strerror", None) or "it is no host name"
            raise InputError(f"cannot listen on {host!r:.80}, port {port}: {reason}; {remedy}") from None
        bound, port = self.socket.getsockname()[:2]
        self.private = ipaddress.ip_address(bound).is_loopback
        machine = socket.gethostname()
        local = f"{machine.partition('.')[0]}.local"
        own = () if self.private else (machine, local)
        self._names = {name.lower().rstrip(".") for name in ("localhost", host, *own, *names)}
        shown = "localhost" if ipaddress.ip_address(bound).is_unspecified else f"[{bound}]" if ":" in bound else bound
        query = f"?token={self._token}" if actions else ""
        self.url = f"http://{shown}:{port}/{query}"
        self.network_url = f"http://{local}:{port}/{query}" if shown == "localhost" else self.url
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def open_browser(self) -> None:
        """Does nothing without a display, where webbrowser would start a text browser in the terminal."""
        if sys.platform != "linux" or os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY"):
            threading.Thread(target=webbrowser.open, args=(self.url,), daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        for connection in self._open.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def refusal(self, path: str, query: str, headers: Any) -> str:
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
        token = headers.get("X-Token") or parse_qs(query).get("token", [""])[0]
        public = not self._token or Path(path).suffix in _PUBLIC
        if not (public or secrets.compare_digest(token.encode(), self._token.encode())):
            return "Open the whole address that kviff setup printed. Its token is new at each start."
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
        posted = self.command == "POST"
        try:
            if posted and not self.server.actions:
                self._refuse(HTTPStatus.NOT_IMPLEMENTED, "This page is read-only.")
            elif refusal := self.server.refusal(path, query, self.headers):
                self._refuse(HTTPStatus.FORBIDDEN, refusal)
            elif path not in (self.server.actions if posted else self.server.routes):
                self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")
            elif posted:
                self._act(self.server.actions[path])
            else:
                self._send(HTTPStatus.OK, Path(path).suffix, self.server.routes[path](query))
        except (InputError, OSError) as error:
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))

    do_HEAD = do_POST = do_GET

    def _act(self, action: Action) -> None:
        length = self.headers.get("Content-Length", "")
        if not (length.isdecimal() and len(length) < 20):
            self._refuse(HTTPStatus.LENGTH_REQUIRED, "The request must give its length.")
        elif int(length) > LARGEST_BODY:
            self._refuse(
                HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"That is too large: the limit is {LARGEST_BODY / 1e6:g} MB."
            )
            # A client reads the answer only once it has sent all, so a body of a likely size is let pass.
            for _ in range(min(int(length) // LARGEST_BODY + 1, 10)):
                self.rfile.read(LARGEST_BODY)
        else:
            self._send(HTTPStatus.OK, ".json", as_json(action(self.rfile.read(int(length)))))

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._send(status, ".txt", f"{reason}\n".encode(errors="replace"))

    def log_message(self, *_: Any) -> None:
        pass

    def version_string(self) -> str:
        return "kviff_web"

    def _send(self, status: HTTPStatus, suffix: str, body: bytes) -> None:
        self.send_response(status)
        for name, value in {**_HEADERS, "Content-Type": _TYPES[suffix], "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        if status != HTTPStatus.OK or "Content-Length" in self.headers or "Transfer-Encoding" in self.headers:
            self.send_header("Connection", "close")  # A body that was not read must not pass for the next request.
        self.end_headers()
        if self.command != "HEAD":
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
