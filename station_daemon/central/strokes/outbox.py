"""Strokes and retractions on their way to the broker, read from the archive so that none is lost in a crash."""

import orjson

from station_daemon.central.archive.reader import Change
from station_daemon.central.archive.writer import Archive
from station_daemon.central.public import published_stroke
from station_daemon.formats.write.outputs import stroke_fields
from station_daemon.link import wire
from station_daemon.link.mqtt import Message

_AT_ONCE = 500  # Mosquitto drops what exceeds 1000 queued messages for a subscriber


def _message(change: Change, details: bool = False) -> Message:
    if change.stroke is None:
        return Message(wire.RETRACTIONS_TOPIC, orjson.dumps({"id": change.id}))
    fields = stroke_fields(change.stroke, picks=details)
    return Message(wire.STROKES_TOPIC, orjson.dumps(fields if details else published_stroke(fields)))


class StrokeOutbox:
    def __init__(self, archive: Archive, *, details: bool = False) -> None:
        self._archive, self._details = archive, details
        published = max(archive.restored("published", int) or 0, 0)
        self._sent = self._delivered = min(published, archive.last_change())  # change numbers

    @property
    def waiting(self) -> int:
        return self._archive.last_change() - self._delivered

    def follow(self, *, connected: bool, delivered: bool) -> None:
        """Whatever was on its way over a connection that broke is sent again."""
        if not connected:
            self._sent = self._delivered
        elif delivered:
            self._delivered = self._sent

    def take(self) -> list[Message]:
        """The next messages, once the last lot has been delivered."""
        if self._delivered != self._sent or not self.waiting:
            return []
        feed = self._archive.changes(self._sent, _AT_ONCE)
        self._sent = feed.last
        return [_message(change, self._details) for change in feed.changes]

    def save(self) -> None:
        """Call inside a transaction."""
        self._archive.put_note("published", self._delivered)
        self._archive.prune_changes(self._delivered)
