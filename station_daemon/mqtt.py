"""The link to the broker, for stations and central alike: TLS, secrets, reconnection and errors in plain words."""

import logging
import os
import random
import socket
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple
from urllib.parse import urlsplit

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from station_daemon.config import About, SettingError
from station_daemon.errors import InputError
from station_daemon.text import decode_text

log = logging.getLogger(__name__)

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_KEEPALIVE_S = 20
_CONNECT_TIMEOUT_S = 15
_MAX_UNSENT = 20_000  # paho's queue lives in memory


@dataclass(frozen=True, kw_only=True)
class MqttConfig:
    url: Annotated[
        str,
        About("The broker: mqtts://HOST[:PORT] with TLS, or mqtt:// without.", example="mqtts://broker.example.org"),
    ]
    username: Annotated[str | None, About("The name to log in with.", example="almaty")] = None
    password_file: Annotated[Path | None, About("A file that holds the password.", example="password")] = None
    ca_file: Annotated[
        Path | None,
        About("The authority that signed the broker's certificate; else the system's.", example="ca.crt"),
    ] = None
    cert_file: Annotated[Path | None, About("A client certificate to log in with.", example="client.crt")] = None
    key_file: Annotated[Path | None, About("The key of the client certificate.", example="client.key")] = None

    def __post_init__(self) -> None:
        if "@" in self.url:
            raise SettingError("url", "must not hold a login: use username and password_file")
        try:
            parts = urlsplit(self.url)
            sound = parts.scheme in _PORTS and self.host.encode("idna") and self.port and parts.path in ("", "/")
        except ValueError:
            sound = False
        if not sound:
            raise SettingError("url", "must be mqtts://HOST[:PORT] or mqtt://HOST[:PORT]")
        for name in ("ca_file", "cert_file", "key_file"):
            if getattr(self, name) and not self.tls:
                raise SettingError(name, "needs a url that starts mqtts://")
        if self.key_file and not self.cert_file:
            raise SettingError("key_file", "needs cert_file")
        if self.password_file and not self.username:
            raise SettingError("password_file", "needs username")

    @property
    def tls(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        parts = urlsplit(self.url)
        return parts.port or _PORTS[parts.scheme]


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


def _readable(path: Path, key: str) -> Path:
    """systemd hands a service its own copy of root's secrets: by name, or as FOLDER_NAME for a whole folder."""
    if credentials := os.environ.get("CREDENTIALS_DIRECTORY"):
        copies = (Path(credentials, name) for name in (f"{path.parent.name}_{path.name}", path.name))
        path = next((copy for copy in copies if copy.exists()), path)
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read mqtt.{key} {path}: {error.strerror}") from None
    return path


def _password(config: MqttConfig) -> str | None:
    if config.password_file is None:
        return None
    path = _readable(config.password_file, "password_file")
    try:
        return decode_text(path.read_bytes(), str(path)).strip("\r\n")
    except InputError:  # its message may quote the secret
        raise InputError(f"mqtt.password_file {path} is not UTF-8 text") from None


def _tls_context(config: MqttConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=config.ca_file and _readable(config.ca_file, "ca_file"))
    except ssl.SSLError:
        raise InputError(f"mqtt.ca_file {config.ca_file} is not a PEM certificate") from None
    if config.cert_file:
        key = config.key_file and _readable(config.key_file, "key_file")
        try:
            context.load_cert_chain(_readable(config.cert_file, "cert_file"), key, password="")
        except ssl.SSLError:
            raise InputError("mqtt.cert_file and key_file must be a PEM certificate and its unencrypted key") from None
    return context


def _explain_certificate(error: ssl.SSLCertVerificationError) -> str:
    if "not yet valid" in error.verify_message or "expired" in error.verify_message:
        advice = f"renew it, or set this machine's date, which is {time.strftime('%Y-%m-%d')}"
    elif "mismatch" in error.verify_message:
        advice = "mqtt.url must use a name that is in the certificate"
    else:
        advice = "set mqtt.ca_file to the authority that signed it"
    return f"the broker's certificate is not trusted ({error.verify_message.rstrip('.')}): {advice}"


def _explain(config: MqttConfig, detail: str) -> str:
    """Why a connection ended before the broker accepted it."""
    if "CERTIFICATE_REQUIRED" in detail:
        return "the broker wants a client certificate: set mqtt.cert_file and key_file"
    if "ALERT" in detail and any(word in detail for word in ("CERTIFICATE", "UNKNOWN_CA", "DECRYPT_ERROR")):
        return "the broker refused the client certificate: check that its authority signed mqtt.cert_file"
    if config.cert_file:
        advice = "check that this port speaks TLS, and that the broker accepts the client certificate"
    elif config.tls:
        advice = "check that this port speaks TLS, and whether it wants a client certificate"
    else:
        advice = "if this port speaks TLS, start mqtt.url with mqtts://"
    return f"the broker at {config.host}:{config.port} hung up before the login: {advice}"


class Link:
    """Stays connected and subscribed from a thread of its own, on which the callbacks run.

    Each connection starts clean: nothing queued for one is sent on the next. `on_connect` runs once the
    subscriptions hold. `heartbeat` is called every second, except while connecting.
    """

    def __init__(
        self,
        config: MqttConfig,
        client_id: str,
        subscriptions: Sequence[str] = (),
        *,
        on_message: Callable[[Message], object] = lambda _: None,
        on_connect: Callable[[], object] = lambda: None,
        will: Message | None = None,
        heartbeat: Callable[[], object] = lambda: None,
    ) -> None:
        self.connected = False  # and subscribed
        self.connections = 0
        self.problem = ""  # why it is not connected, once an attempt has failed
        self.failed_callbacks = 0
        self._config, self._client_id, self._subscriptions, self._will = config, client_id, subscriptions, will
        self._on_message, self._on_connect, self._heartbeat = on_message, on_connect, heartbeat
        self._password = _password(config)
        self._tls = _tls_context(config) if config.tls else None
        self._client: paho.Client | None = None
        self._refusal = self._socket_error = ""
        self._queued = self._sent = 0
        self._publishing = threading.Lock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    @property
    def unsent(self) -> int:
        """Messages that wait for a slow connection."""
        return self._queued - self._sent

    @property
    def delivered(self) -> bool:
        """Whether all that was published on this connection is written, and at QoS 1 acknowledged."""
        return self.connected and self.unsent <= 0

    def start(self) -> None:
        self._thread.start()

    def stop(self, timeout_s: float = 2.0) -> None:
        """Send what is queued and the will, and disconnect."""
        if self._will:
            self.publish(self._will.topic, self._will.payload, qos=1, retain=self._will.retain)
        deadline_s = time.monotonic() + timeout_s
        while self.connected and self.unsent > 0 and time.monotonic() < deadline_s:
            time.sleep(0.01)
        self._stopping.set()
        if self._client and self.connected:
            self._client.disconnect()
            self._thread.join(max(0.0, deadline_s - time.monotonic()))

    def publish(self, topic: str, payload: bytes | str, *, qos: int = 0, retain: bool = False) -> bool:
        """Queue a message, from any thread. False if the link is down or too far behind."""
        with self._publishing:
            if not (self._client and self.connected) or self.unsent >= _MAX_UNSENT:
                return False
            queued = self._client.publish(topic, payload, qos, retain).rc == paho.MQTT_ERR_SUCCESS
            self._queued += queued
            return queued

    def _run(self) -> None:
        failures = thrown_off = 0
        while not self._stopping.is_set():
            self._heartbeat()
            began_s = time.monotonic()
            problem = self._session()
            failures = 1 if self.connected and time.monotonic() - began_s > 10 else failures + 1
            thrown_off = thrown_off + 1 if self.connected and failures > 1 else 0
            if thrown_off >= 3:
                problem += " again and again: another program may be using the same station id or login"
            self.connected = False
            if problem != self.problem and not self._stopping.is_set():
                log.warning("%s", problem)
            self.problem = problem
            # Quick through a broker's restart, then sparing of a metered link.
            self._stopping.wait(min(0.25 * failures, 2 if failures < 60 else 15) * random.uniform(0.7, 1.0))

    def _session(self) -> str:
        """One connection, from start to end. Returns why it ended."""
        config, client = self._config, self._new_client()
        try:
            client.connect(config.host, config.port, _KEEPALIVE_S)
        except ssl.SSLCertVerificationError as error:
            return _explain_certificate(error)
        except (ssl.SSLError, ConnectionResetError) as error:
            return _explain(config, str(error))
        except OSError as error:
            cause = error.strerror or "no answer"
            return f"cannot reach the broker at {config.host}:{config.port} ({cause}): check mqtt.url and the network"
        self._serve(client)
        if self.connected:
            return f"lost the broker at {config.host}:{config.port}"
        return self._refusal or _explain(config, self._socket_error)

    def _serve(self, client: paho.Client) -> None:
        deadline_s = time.monotonic() + _CONNECT_TIMEOUT_S
        try:
            while client.loop(1.0) == paho.MQTT_ERR_SUCCESS and not self._refusal:
                self._heartbeat()
                if not self.connected and (time.monotonic() > deadline_s or self._stopping.is_set()):
                    self._refusal = f"{self._config.host}:{self._config.port} does not answer as an MQTT broker"
        except Exception:  # paho raises on some malformed packets; a new connection is the cure
            log.exception("the MQTT client failed")
        if connection := client.socket():
            connection.close()

    def _new_client(self) -> paho.Client:
        client = paho.Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        client.connect_timeout = _CONNECT_TIMEOUT_S
        client.max_inflight_messages = 0
        if self._config.username:
            client.username_pw_set(self._config.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._will:
            client.will_set(self._will.topic, self._will.payload, 1, self._will.retain)
        client.on_socket_open = self._socket_opened
        client.on_socket_register_write = lambda *_: None  # makes paho leave all writing to this thread
        client.on_log, client.on_connect, client.on_subscribe = self._logged, self._answered, self._subscribed
        client.on_message, client.on_publish = self._received, self._published
        with self._publishing:
            self._client, self._queued, self._sent = client, 0, 0
        self._refusal = self._socket_error = ""
        return client

    def _socket_opened(self, _client: paho.Client, _data: Any, connection: Any) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _logged(self, _client: paho.Client, _data: Any, level: int, text: str) -> None:
        if level == paho.MQTT_LOG_ERR:  # the only place where paho tells of a TLS 1.3 alert
            self._socket_error += text

    def _answered(self, client: paho.Client, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
        client.on_log = None
        if str(reason) in ("Not authorized", "Bad user name or password"):
            login = "wrong username or password" if self._config.username else "it wants a username and password"
            self._refusal = f"the broker refused the login ({login}): check mqtt.username and password_file"
        elif reason.is_failure:
            self._refusal = f"the broker refused the connection: {reason}"
        elif self._subscriptions:
            client.subscribe([(topic, 0) for topic in self._subscriptions])
        else:
            self._subscribed(client, None, 0, [], None)

    def _subscribed(self, _client: paho.Client, _data: Any, _mid: int, reasons: list[ReasonCode], _: Any) -> None:
        if refused := [topic for topic, reason in zip(self._subscriptions, reasons, strict=False) if reason.is_failure]:
            self._refusal = f"the broker refused a subscription to {refused[0]}: check its access list"
            return
        self.connections += 1
        self.connected, self.problem = True, ""
        log.info("connected to the broker at %s:%d", self._config.host, self._config.port)
        self._guarded(self._on_connect)

    def _received(self, _client: paho.Client, _data: Any, message: paho.MQTTMessage) -> None:
        self._guarded(lambda: self._on_message(Message(message.topic, bytes(message.payload), bool(message.retain))))

    def _published(self, *_: Any) -> None:
        self._sent += 1

    def _guarded(self, callback: Callable[[], object]) -> None:
        try:
            callback()
        except Exception:
            self.failed_callbacks += 1
            log.exception("skipped a message that could not be handled")
