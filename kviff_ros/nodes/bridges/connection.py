"""The connection to the broker, which paho keeps up on a thread of its own."""

import fcntl
import os
import secrets
import ssl
import sys
import termios
import threading
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from kviff_ros.core.errors import InputError
from kviff_ros.nodes.bridges.payloads import LARGEST_PAYLOAD
from kviff_ros.parameters.bridge_declarations import PASSWORD_VARIABLE

MOST_WAITING = 100_000  # messages: several seconds of the busiest network that one process can read.
_KEEPALIVE = 15  # Seconds. A broker that vanishes without a word is given up after twice this.
RETRY = (1, 3)  # The first and the longest wait, in seconds. Readings are lost for as long as it lasts.
_GOODBYE = 2.0  # Seconds that the broker gets, at the end, to hand over what it still holds.
_BEHIND = 32_768  # bytes: over a hundred readings
_LONGEST_FIELD = 65_535  # bytes of a name or a password in MQTT
ONLINE, OFFLINE = "online", "offline"


class Message(NamedTuple):
    time: float
    topic: str
    payload: bytes
    retained: bool


def require_paho() -> Any:
    try:
        from paho.mqtt import client, enums  # noqa: F401  `enums` came with version 2.
    except ImportError:
        raise InputError('MQTT needs paho-mqtt 2 or newer: run pip install ".[mqtt]" in the checkout') from None
    return client


class Connection:
    """Subscribes to one filter, again after every loss, and queues what comes.

    It speaks MQTT 3.1.1, in which a message is marked as retained only if it is older than the subscription.
    The `will` is a retained topic and its payload once the connection has ended. With None, it only listens.

    Attributes:
        address: The broker, for messages.
        waiting: The messages that have not been taken yet.
        dropped: How many found `waiting` full.
        sessions: How often a subscription has begun.
        subscribed: Whether one lasts now.
        problem: Why not, or "" while the first attempt is under way.
    """

    def __init__(
        self, values: Mapping[str, Any], topic: str, will: tuple[str, str] | None, now: Callable[[], float]
    ) -> None:
        paho, context = require_paho(), _tls(values)
        host, port = _host(values["mqtt.host"]), values["mqtt.port"] or (8883 if context else 1883)
        self.address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self.waiting: deque[Message] = deque()
        self.dropped = self.sessions = 0
        self.subscribed, self.problem = False, ""
        self._topic, self._will, self._now = topic, will, now
        self._refused, self._drained = False, threading.Event()
        self._status = OFFLINE
        self._status_lock = threading.Lock()
        self._subscription = 0  # The id of the request for the readings.
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, f"kviff{secrets.token_hex(8)}")
        if (password := _password(values)) or values["mqtt.username"]:
            client.username_pw_set(values["mqtt.username"], password or None)
        if context:
            client.tls_set_context(context)
        if will:
            client.will_set(*will, retain=True)
        client.reconnect_delay_set(*RETRY)
        client.on_connect, client.on_connect_fail = self._on_connect, self._on_connect_fail
        client.on_subscribe, client.on_unsubscribe = self._on_subscribe, lambda *_: self._drained.set()
        client.on_message, client.on_disconnect = self._on_message, self._on_disconnect
        client.connect_async(host, port, _KEEPALIVE)

    def open(self) -> None:
        self._client.loop_start()

    def publish(self, topic: str, payload: str, retain: bool = False) -> None:
        self._client.publish(topic, payload, retain=retain)

    def set_status(self, online: bool) -> None:
        """Keep the will's topic true, in this session and in later ones."""
        if (status := ONLINE if online else OFFLINE) != self._status:
            self._status = status
            self._say_status()

    def is_behind(self) -> bool:
        """Whether much has arrived that paho has not read. A broker drops what a slow client does not take."""
        try:
            unread = fcntl.ioctl(self._client.socket(), termios.FIONREAD, bytes(4))
        except (OSError, TypeError, ValueError):  # There is no open socket just now.
            return False
        return int.from_bytes(unread, sys.byteorder) > _BEHIND

    def close(self) -> None:
        """Leave, once all that the broker had accepted is in `waiting`. It answers in order, so that comes first."""
        if self.subscribed:
            self.set_status(False)
            self._client.unsubscribe(self._topic)
            self._drained.wait(_GOODBYE)
        self._client.disconnect()
        if self._drained.is_set():  # Otherwise the thread may be waiting for a dead host. It is a daemon.
            self._client.loop_stop()
        self.subscribed = False

    def _on_connect(self, client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        self._refused = reason.is_failure
        if self._refused:
            self.problem = f"{self.address} refused the login ({reason}); check mqtt.username and the password"
        else:
            if self._will:
                client.subscribe(self._will[0])
                self._say_status()
            self._subscription = client.subscribe(self._topic)[1]

    def _say_status(self) -> None:
        with self._status_lock:  # Both threads call this, and the newest status has to be sent last.
            if self._will:
                self.publish(self._will[0], self._status, retain=True)

    def _on_connect_fail(self, *_: Any) -> None:
        error = sys.exc_info()[1]  # paho calls this while it handles the error, and does not pass it on.
        if isinstance(error, ssl.SSLCertVerificationError):
            self.problem = (
                f"the certificate of {self.address} is not trusted ({error.verify_message}); see mqtt.ca_file"
            )
        else:
            self.problem = f"cannot connect to {self.address} ({getattr(error, 'strerror', None) or error})"

    def _on_subscribe(self, _client: Any, _data: Any, request: int, reasons: list[Any], _properties: Any) -> None:
        if request != self._subscription:  # A broker may refuse the status, and still give the readings.
            return
        if any(reason.is_failure for reason in reasons):
            self.problem = f"{self.address} does not let this user read {self._topic}"
        else:
            self.sessions += 1
            self.subscribed, self.problem = True, ""

    def _on_disconnect(self, *_: Any) -> None:
        if self.subscribed:
            self.problem = f"lost the connection to {self.address}"
        elif not self._refused:
            self.problem = f"{self.address} hung up; check the port, and whether it needs mqtt.tls or mqtt.cert_file"
        self.subscribed = False

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:  # MQTT forbids it, but an error here would end the thread.
            topic = ""
        if self._will and topic == self._will[0]:
            # The will of an earlier connection or of another bridge has come. Only `online` is insisted on, so that two
            # bridges never argue.
            if self._status == ONLINE and message.payload != ONLINE.encode():
                self._say_status()
        elif len(self.waiting) < MOST_WAITING:
            self.waiting.append(Message(self._now(), topic, message.payload[: LARGEST_PAYLOAD + 1], message.retain))
        else:
            self.dropped += 1


def _host(host: str) -> str:
    try:  # A name that cannot be encoded raises in paho's thread, past its retries.
        if host.encode("idna") and host.isprintable() and host.count(":") != 1 and not set(host) & set("/@[] "):
            return host
    except UnicodeError:
        pass
    raise InputError("mqtt.host must be a name or an address alone; mqtt.port and mqtt.username give the rest")


def _password(values: Mapping[str, Any]) -> bytes:
    if path := values["mqtt.password_file"]:
        try:
            with Path(path).open("rb") as file:
                password = file.read(_LONGEST_FIELD + 3).removeprefix(b"\xef\xbb\xbf")
            password = b"".join(password.splitlines()[:1])
        except OSError as error:
            raise InputError(f"mqtt.password_file: cannot read {path}: {error.strerror}") from None
        if not password:
            raise InputError(f"mqtt.password_file: the first line of {path} is empty")
    else:
        password = os.fsencode(os.environ.get(PASSWORD_VARIABLE, ""))
    if password and not values["mqtt.username"]:
        raise InputError(f"{'mqtt.password_file' if path else PASSWORD_VARIABLE} needs mqtt.username too")
    if max(len(password), len(os.fsencode(values["mqtt.username"]))) > _LONGEST_FIELD:
        raise InputError(f"MQTT takes a user name and a password of at most {_LONGEST_FIELD} bytes")
    return password


def _tls(values: Mapping[str, Any]) -> ssl.SSLContext | None:
    authority, certificate, key = (values[f"mqtt.{name}_file"] or None for name in ("ca", "cert", "key"))
    if key and not certificate:
        raise InputError("mqtt.key_file needs mqtt.cert_file too")
    if not (values["mqtt.tls"] or authority or certificate):
        return None
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise InputError(f"mqtt.ca_file: cannot read certificates from {authority}: {error.strerror}") from None
    if certificate:
        try:
            context.load_cert_chain(certificate, key, password="")  # With none, OpenSSL would ask on the terminal.
        except OSError as error:
            files = f"{certificate} and {key}" if key else certificate
            raise InputError(
                f"mqtt.cert_file: no certificate and unencrypted key in {files}: {error.strerror}"
            ) from None
    return context
