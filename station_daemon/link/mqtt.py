"""The link to the broker, for stations and central alike. It stays connected, and says why when it cannot."""

import logging
import random
import select
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from station_daemon.link.broker import MqttConfig, explain_certificate, explain_hang_up, read_password, tls_context

log = logging.getLogger(__name__)

_KEEPALIVE_S = 20
# For each step of connecting: TCP, TLS, the login and the subscription. It is longer than the keepalive, so that a link
# which can hold a connection can also make one.
STEP_TIMEOUT_S = 25
_MAX_UNSENT = 20_000  # paho's queue lives in memory
_NOT_AUTHORIZED, _RECEIVE_MAXIMUM_EXCEEDED = 0x87, 0x93  # reason codes of MQTT 5


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Link:
    """Stays connected and subscribed from a thread of its own, on which the callbacks run.

    Each connection starts clean: nothing queued for one is sent on the next. Subscriptions must not overlap.
    `heartbeat` is called every second, or after a pause between attempts. With `try_mqtt5`, messages can expire and
    denied ones are told; a broker that does not speak MQTT 5 is spoken to in 3.1.1.
    """

    def __init__(
        self,
        config: MqttConfig,
        client_id: str,
        subscriptions: Sequence[str] = (),
        *,
        on_message: Callable[[Message], object] = lambda _: None,
        will: Message | None = None,
        heartbeat: Callable[[], object] = lambda: None,
        try_mqtt5: bool = False,
    ) -> None:
        self.connected = False  # and subscribed
        self.connections = 0
        self.problem = ""  # why it is not connected, once an attempt has failed
        self.round_trip_s = 0.0  # of the last login
        self._config, self._client_id, self._subscriptions, self._will = config, client_id, subscriptions, will
        self._on_message, self._heartbeat = on_message, heartbeat
        self._password = read_password(config)
        self._tls = tls_context(config) if config.tls else None
        self._client: paho.Client | None = None
        self._try_mqtt5 = try_mqtt5
        self._refusal = self._socket_error = ""
        self._login_answered = False
        self._asked_s = 0.0  # when the login or the subscription was sent
        self._topics: dict[int, str] = {}  # by packet id, of which there are 65,535
        self._denied: deque[int] = deque(maxlen=1000)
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

    def publish(
        self, topic: str, payload: bytes | str, *, qos: int = 0, retain: bool = False, expiry_s: int = 0
    ) -> bool:
        """Queue a message, from any thread. False if the link is down or too far behind."""
        with self._publishing:
            if not (self._client and self.connected) or self.unsent >= _MAX_UNSENT:
                return False
            properties = None
            if expiry_s and self._client.protocol == paho.MQTTv5:
                properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
                properties.MessageExpiryInterval = expiry_s
            sent = self._client.publish(topic, payload, qos, retain, properties)
            if qos and self._try_mqtt5:
                self._topics[sent.mid] = topic
            self._queued += sent.rc == paho.MQTT_ERR_SUCCESS
            return sent.rc == paho.MQTT_ERR_SUCCESS

    def take_denied(self) -> list[str]:
        """The topics on which the broker has denied a QoS 1 message since the last call."""
        with self._publishing:
            return [self._topics.get(self._denied.popleft(), "") for _ in range(len(self._denied))]

    def _run(self) -> None:
        failures = thrown_off = 0
        while not self._stopping.is_set():
            self._heartbeat()
            began_s = time.monotonic()
            problem = self._session(mqtt5=self._try_mqtt5)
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

    def _session(self, *, mqtt5: bool) -> str:
        """One connection, from start to end. Returns why it ended."""
        config, client = self._config, self._new_client(mqtt5)
        try:
            self._connect(client)
        except ssl.SSLCertVerificationError as error:
            return explain_certificate(error)
        except (ssl.SSLError, ConnectionResetError) as error:
            return explain_hang_up(config, str(error))
        except OSError as error:
            cause = error.strerror or "no answer"
            return f"cannot reach the broker at {config.host}:{config.port} ({cause}): check mqtt.url and the network"
        self._serve(client)
        if self.connected or (self._login_answered and not self._refusal):
            return f"lost the broker at {config.host}:{config.port}"
        if mqtt5 and not (self._login_answered or self._stopping.is_set()):
            return self._session(mqtt5=False)
        return self._refusal or explain_hang_up(config, self._socket_error)

    def _connect(self, client: paho.Client) -> None:
        """A name look-up has no timeout, and a restart would not hurry it: so it waits aside, and the heart beats."""
        outcome: Future[object] = Future()

        def connect() -> None:
            try:
                outcome.set_result(client.connect(self._config.host, self._config.port, _KEEPALIVE_S))
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=connect, name="mqtt-connect", daemon=True).start()
        overdue_s = time.monotonic() + 2 * STEP_TIMEOUT_S + 1
        while wait([outcome], 1.0).not_done:
            self._heartbeat()
            if time.monotonic() > overdue_s and not self.problem:
                self.problem = f"still waiting for {self._config.host}: check DNS and the network"
                log.warning("%s", self.problem)
        outcome.result()

    def _serve(self, client: paho.Client) -> None:
        self._asked_s = time.monotonic()
        try:
            while self._exchange(client) == paho.MQTT_ERR_SUCCESS and not self._refusal:
                self._heartbeat()
                if not self.connected and (
                    time.monotonic() > self._asked_s + STEP_TIMEOUT_S or self._stopping.is_set()
                ):
                    self._refusal = self._explain_silence()
        except Exception:  # paho raises on some malformed packets; a new connection is the cure
            log.exception("the MQTT client failed")
        if connection := client.socket():
            connection.close()

    def _exchange(self, client: paho.Client) -> MQTTErrorCode:
        """Until the login is answered, `loop` is avoided: it would allow TCP, TLS and login one keepalive in all."""
        if self._login_answered or not (connection := client.socket()):
            return client.loop(1.0)
        select.select([connection], [connection] if client.want_write() else [], [], 1.0)
        return client.loop_write() or client.loop_read()

    def _explain_silence(self) -> str:
        step, other = ("subscription", "") if self._login_answered else ("login", ", or that is not an MQTT broker")
        address = f"{self._config.host}:{self._config.port}"
        return f"{address} did not answer the {step} within {STEP_TIMEOUT_S} s: the link is too slow or failed{other}"

    def _new_client(self, mqtt5: bool) -> paho.Client:
        protocol = paho.MQTTv5 if mqtt5 else paho.MQTTv311
        client = paho.Client(
            CallbackAPIVersion.VERSION2, self._client_id, protocol=protocol, reconnect_on_failure=False
        )
        client.connect_timeout = STEP_TIMEOUT_S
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
        client.on_publish, client.on_disconnect = self._published, self._disconnected
        for topic in self._subscriptions:  # not on_message: amqtt also sends retained messages that nobody asked for
            client.message_callback_add(topic, self._received)
        with self._publishing:
            self._client, self._queued, self._sent = client, 0, 0
            self._denied.clear()
        self._refusal = self._socket_error = ""
        self._login_answered = False
        return client

    def _socket_opened(self, _client: paho.Client, _data: Any, connection: Any) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _logged(self, _client: paho.Client, _data: Any, level: int, text: str) -> None:
        if level == paho.MQTT_LOG_ERR:  # the only place where paho tells of a TLS 1.3 alert
            self._socket_error += text

    def _answered(self, client: paho.Client, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
        client.on_log = None
        self.round_trip_s, self._asked_s = time.monotonic() - self._asked_s, time.monotonic()
        self._login_answered = str(reason) != "Unsupported protocol version"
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

    def _received(self, _client: paho.Client, _data: Any, message: paho.MQTTMessage) -> None:
        try:
            self._on_message(Message(message.topic, bytes(message.payload), bool(message.retain)))
        except Exception:
            log.exception("skipped a message that could not be handled")

    def _published(self, _client: paho.Client, _data: Any, packet_id: int, reason: ReasonCode, _: Any) -> None:
        self._sent += 1
        if reason.value == _NOT_AUTHORIZED:
            self._denied.append(packet_id)

    def _disconnected(self, _client: paho.Client, _data: Any, _flags: Any, reason: ReasonCode, _: Any) -> None:
        if reason.value == _RECEIVE_MAXIMUM_EXCEEDED:  # paho does not heed that limit, and 3.1.1 has none
            self._try_mqtt5 = False
