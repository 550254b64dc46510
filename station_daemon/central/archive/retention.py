"""Deletes raw triggers once they are old, and remembers how far that has gone."""

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.writer import Archive
from station_daemon.central.timekeeping import WRONG_DATE_NS
from station_daemon.locate.windows import bounds_ns, window_of

DAY_NS = 86_400 * NS_PER_S


class Retention:
    def __init__(self, archive: Archive, keep_ns: int, utc_ns: int) -> None:
        self._archive, self._keep_ns = archive, keep_ns
        expired_ns = archive.restored("expired", int) or 0
        self.expired_ns = max(DAY_NS, min(expired_ns, archive.newest_trigger_ns() or utc_ns))

    def prune(self, utc_ns: int, network_ns: int | None = None, draining_ns: int = 2**63) -> None:
        """Call inside a transaction. What a backlog needs stays: `draining_ns` is how far the slowest has come.

        Age counts from the stations' own time, so neither a replayed storm nor a wrong clock here loses data.
        """
        archive = self._archive
        before_ns = min(utc_ns, network_ns or archive.newest_trigger_ns()) - self._keep_ns
        archive.prune_aside(before_ns)
        if (window := archive.first_pending(window_of(before_ns - WRONG_DATE_NS))) is not None:
            draining_ns = min(draining_ns, bounds_ns(window)[0])
        if pruned_ns := archive.prune_triggers(min(before_ns, draining_ns - 2 * NS_PER_S)):
            self.expired_ns = max(self.expired_ns, pruned_ns)
            archive.put_note("expired", self.expired_ns)
