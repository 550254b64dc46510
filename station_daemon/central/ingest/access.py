"""Proof that the broker's access list lets central work.

Mosquitto grants every subscription, and under MQTT 3.1.1 it acknowledges a publish that it denies, so a wrong list is
silent. Central therefore sends itself a probe and an acknowledgement on the station topics of its own login.
Another central that a bridge has joined to this broker gives itself away on the same topics.
"""

import math
import secrets
import time
from contextlib import suppress

from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from station_daemon.link.mqtt import Link, Message

SUBSCRIPTIONS = (wire.station_topic("+", "triggers"), wire.station_topic("+", "status"))

_ANSWERED_WITHIN_S = 8.0
_RETRY_S = 2.0
_RENEW_S = 30.0  # the list can change under a connection
_DENIAL_SHOWN_S = 70.0  # central publishes its availability twice in this time, which renews a lasting denial
_OTHER_SHOWN_S = 70.0  # two rounds of probes
_ANOTHER_CENTRAL = (
    "another central acknowledges on this broker, so stations of an older release drop batches that this one has not "
    "stored: remove the bridge between the brokers, and share stations with [[forward]]"
)


class AccessCheck:
    """`is_own` runs on the link's thread, and `problem` on the caller's."""

    def __init__(self, config: MqttConfig, role: str = "self") -> None:
        self._login = config.username or ""
        name = self._login if wire.STATION_ID.fullmatch(self._login) else "central"
        self._stream = stream = f"{role}-{secrets.token_hex(8)}"
        self.probe = Message(wire.station_topic(name, "triggers"), wire.encode_probe(stream))
        self.ack = Message(wire.station_topic(name, "ack"), wire.encode_ack(wire.Ack(f"{stream}-ack")))
        self._connection = 0
        self._round_s = self._sent_s = -math.inf  # when the present round of probes began, and its last was sent
        self._probe_heard_s = self._ack_heard_s = self._station_heard_s = self._denied_s = -math.inf
        self._denied_topic = ""
        self._other_heard_s = -math.inf

    @property
    def bridge_fault(self) -> str:
        return _ANOTHER_CENTRAL if time.monotonic() - self._other_heard_s < _OTHER_SHOWN_S else ""

    @property
    def is_proven(self) -> bool:
        return min(self._probe_heard_s, self._ack_heard_s) >= self._round_s > -math.inf

    @property
    def is_settled(self) -> bool:
        """Whether the probes have come back, or stations are heard although the list forbids the probes."""
        return self.is_proven or self._probe_heard_s < self._round_s < self._station_heard_s - _ANSWERED_WITHIN_S

    def is_own(self, message: Message) -> bool:
        """Call for every message that comes."""
        if message == self.ack:
            self._ack_heard_s = time.monotonic()
        elif message.topic == self.ack.topic:
            with suppress(wire.PayloadError):
                stream = wire.decode_ack(message.payload).stream
                # It has answered this one's probe, or is checking its own rights.
                if stream == self._stream or (stream.startswith("self-") and stream.endswith("-ack")):
                    self._other_heard_s = time.monotonic()
        elif message == self.probe:
            self._probe_heard_s = time.monotonic()
        elif message.topic != self.probe.topic or b'"self-' not in message.payload:  # else another central's probe
            if message.topic.endswith("/triggers"):
                self._station_heard_s = time.monotonic()
            return False
        return True

    def problem(self, link: Link) -> str:
        """Send the probes that are due, and say what the list denies, if anything."""
        now_s = time.monotonic()
        if not link.connected:
            return ""
        if link.connections != self._connection or (self.is_proven and now_s - self._round_s > _RENEW_S):
            self._connection, self._round_s, self._sent_s = link.connections, now_s, -math.inf
        if not self.is_proven and now_s - self._sent_s >= _RETRY_S:
            self._sent_s = now_s
            for message in (self.probe, self.ack):
                link.publish(message.topic, message.payload)
        for topic in link.take_denied():
            if topic.startswith(wire.ROOT_TOPIC):  # a network need not have Home Assistant
                self._denied_topic, self._denied_s = topic, now_s
        if not (denied := self._denied(now_s)):
            return ""
        login = f"the login {self._login!r}" if self._login else "an anonymous client"
        return f"the broker does not let central {denied}: check that its access list gives {login} central's rights"

    def _denied(self, now_s: float) -> str:
        if not self.is_proven and now_s - self._round_s > _ANSWERED_WITHIN_S:
            if self._probe_heard_s >= self._round_s:
                return "acknowledge triggers"
            if now_s - self._station_heard_s > _ANSWERED_WITHIN_S:  # else the list merely forbids the probe
                return "hear the stations"
        return f"publish on {self._denied_topic}" if now_s - self._denied_s < _DENIAL_SHOWN_S else ""
