"""Carries the outbox over the broker link."""

import logging
from collections import deque
from collections.abc import Callable

from station_daemon.link import wire
from station_daemon.link.broker import MqttConfig
from station_daemon.link.delivery import WINDOW_BATCHES
from station_daemon.link.mqtt import Link, Message
from station_daemon.runtime.checkup import Check, check, warning
from station_daemon.station.outbox import Outbox

log = logging.getLogger(__name__)

_STATUS_EVERY_S = 10
_MAX_UNSENT = 2 * WINDOW_BATCHES  # messages in the MQTT client, past which the link is taken to be stuck

NO_ACKNOWLEDGEMENT = (
    "central does not acknowledge: check that it runs, that it allows this station, "
    "and that mqtt.username is the station's id"
)


class Uplink:
    """Everything but `wake` and `heartbeat` runs on the caller's thread."""

    def __init__(
        self,
        station: str,
        config: MqttConfig,
        outbox: Outbox,
        wake: Callable[[], object],
        heartbeat: Callable[[], object],
    ) -> None:
        self._station, self._url, self._outbox, self._wake = station, config.url, outbox, wake
        self._acks: deque[bytes] = deque(maxlen=1000)
        self._connection = 0
        self._next_status_s = 0.0
        self.link = Link(
            config,
            f"sferic-station-{station}",
            [wire.station_topic(station, "ack")],
            on_message=self._received,
            will=Message(wire.station_topic(station, "status"), wire.encode_status(wire.Status(False)), retain=True),
            heartbeat=heartbeat,
        )

    def checks(self, now_s: float) -> list[Check]:
        connected, last_ack_s = self.link.connected, self._outbox.last_ack_s
        silent = connected and self._outbox.central_is_silent(now_s - self.link.round_trip_s)
        answered = connected and last_ack_s is not None and f"acknowledged {now_s - last_ack_s:.0f} s ago"
        broker = check("broker", self.link.problem, connected and self._url)
        centrals = self._outbox.centrals
        finding = connected and centrals.finding()
        if finding and centrals.is_replacement and not silent:
            return [broker, warning("central", finding)]
        return [broker, check("central", NO_ACKNOWLEDGEMENT if silent else finding, answered)]

    def exchange(self, now_s: float) -> None:
        """Take in acknowledgements, and send what is due."""
        while self._acks:
            try:
                self._outbox.acknowledge(self._acks.popleft(), now_s)
            except wire.PayloadError as error:
                log.warning("skipped a bad acknowledgement: %s", error)
        if not self.link.connected or self.link.unsent > _MAX_UNSENT:
            return
        if self._connection != self.link.connections:
            self._connection, self._next_status_s = self.link.connections, now_s
            self._outbox.reconnected()
        for payload in self._outbox.due(now_s):
            # QoS 1 would add traffic and prove nothing: only central's acknowledgement counts.
            self.link.publish(wire.station_topic(self._station, "triggers"), payload)

    def report(self, status: wire.Status, now_s: float, *, changed: bool) -> None:
        if changed or now_s >= self._next_status_s:
            self._next_status_s = now_s + _STATUS_EVERY_S
            self.link.publish(wire.station_topic(self._station, "status"), wire.encode_status(status), retain=True)

    def _received(self, message: Message) -> None:
        self._acks.append(message.payload)
        self._wake()
