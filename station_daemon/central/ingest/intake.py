"""From untrusted messages to stored batches and their acknowledgements."""

import logging
import math
from collections import Counter, defaultdict
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.writer import MAX_TRIGGERS_A_SECOND, Archive, Span
from station_daemon.central.forward.queues import Queues
from station_daemon.central.stations.roster import MAX_STATIONS, Roster, RosterEntry
from station_daemon.central.stations.sites import SAME_SITE_M, PositionError, distance_m
from station_daemon.central.stations.streams import Twins
from station_daemon.central.strokes.schedule import Schedule
from station_daemon.central.timekeeping import MAX_LAG_NS, WRONG_DATE_NS, Now, duration_words
from station_daemon.link import wire
from station_daemon.link.mqtt import Message
from station_daemon.locate.windows import MARGIN_NS, bounds_ns, windows_touching
from station_daemon.records import Triggers, join_triggers

log = logging.getLogger(__name__)

MAX_AHEAD_NS = 60 * NS_PER_S
SET_ASIDE_AFTER_S = 600.0  # time for other stations to bear a date out, or for someone to set a clock
_OLDEST_FIRST_BATCH_NS = 512 * 7 * 86_400 * NS_PER_S  # half a GPS rollover: a new archive may be given a recording
_RUNS_AN_ACK = 256  # twice what a station has in flight
_BYTES_A_UNIT = 2000
_SPAN_NS_A_UNIT = 10 * NS_PER_S
_SHORT_SPAN_NS = 5 * NS_PER_S
_BACKLOG_OVER_S = 60.0  # twice a station's longest wait before it sends a batch again
_IN_FLIGHT_S = 5.0  # a spool that holds no more than this of its triggers has no backlog
_LOSS_SHOWN_S = 3600.0


class _Received(NamedTuple):
    station: RosterEntry
    batch: wire.Batch
    payload: bytes


class _Objection(NamedTuple):
    """Why a batch cannot be stored among the triggers."""

    cause: str
    words: str
    is_final: bool = True  # false while the fault may be central's own


class Intake:
    """`receive` checks and holds a message; `store` writes what is held, and returns the acknowledgements.

    Nothing is acknowledged that is not in the archive. A batch that cannot be used stays in its station's spool. If
    that goes on, such batches are set aside whole and acknowledged, so that they do not block those behind them.
    """

    def __init__(self, archive: Archive, roster: Roster, schedule: Schedule, queues: Queues, own_id: str) -> None:
        self._archive, self._sites, self._roster, self._schedule = archive, roster.sites, roster, schedule
        self._queues, self._own_id = queues, own_id
        self._held: list[_Received] = []
        self._newest_ns = archive.newest_trigger_ns()  # at the start
        self._acks: defaultdict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)  # by station and stream
        self.is_storing = True  # false while the archive is only in memory, when nothing is acknowledged
        self.counters: Counter[str] = Counter()
        self.refused: Counter[str] = Counter()

    def receive(self, message: Message, now: Now) -> None:
        try:
            name, leaf = wire.split_topic(message.topic)
        except wire.PayloadError:
            self.refused["topic"] += 1
            log.warning("refused a message on %.100r, which does not hold a station id", message.topic)
            return
        station = self._admit(name, now)
        if station is None:
            return
        station.allowance -= 1 + min(len(message.payload), wire.MAX_PAYLOAD_BYTES) // _BYTES_A_UNIT
        try:
            self._decode(station, leaf, message.payload, now)
        except wire.PayloadError as error:
            self._refuse(station, error.cause, f"central cannot read its messages: {error}", now, kind="payload")
        # A retained status or a last will comes from the broker, whenever the station last spoke.
        if leaf != "status" or (not message.retain and station.status and station.status["online"]):
            station.heard_ns = now.utc_ns

    def _admit(self, name: str, now: Now) -> RosterEntry | None:
        if name in self._roster.retired:
            self.refused["retired"] += 1
        elif not self._roster.allows(name):
            self.refused["not_allowed"] += 1
            log.warning("refused station %s, which is not in central.allowed_stations", name)
        elif (station := self._roster.admit(name)) is None:
            self.refused["too_many_stations"] += 1
            log.warning("refused station %s: there are %d stations already", name, MAX_STATIONS)
        elif not station.may_send(now.host_s):
            self._refuse(station, "rate", "it sends faster than central allows; what is refused stays spooled", now)
        else:
            return station
        return None

    def _decode(self, station: RosterEntry, leaf: str, payload: bytes, now: Now) -> None:
        if leaf == "status":
            station.status = asdict(wire.decode_status(payload)) if payload else None
            self._check_for_loss(station, now)
        elif stream := wire.decode_probe(payload):
            self._acks.setdefault((station.name, stream), [])
        else:
            batch = wire.decode_batch(payload)
            if batch.end_ns - batch.start_ns > _SHORT_SPAN_NS:  # each second that it touches is work
                station.allowance -= max((batch.end_ns - batch.start_ns) // _SPAN_NS_A_UNIT, len(_seconds(batch)))
            station.note_offer(batch.end_ns, now.host_s)
            self._held.append(_Received(station, batch, payload))

    def _check_for_loss(self, station: RosterEntry, now: Now) -> None:
        """Numbers that a station skipped, and has not sent by the time its spool is empty, were freed by another."""
        said = station.status
        if not (station.skipped_stream and said and said["online"] and self.is_storing):
            return
        has_backlog = said["backlog_triggers"] > _IN_FLIGHT_S * said["triggers_per_s"]
        if has_backlog or not station.backlog_s + _BACKLOG_OVER_S < station.reached_s:
            return
        missing, station.skipped_stream = self._archive.missing_batches(station.name, station.skipped_stream), ""
        if missing and not said["dropped"].keys() & {"spool_full", "spool_damaged", "disk_full"}:
            words = (
                f"{missing} of its batches left its spool but are not in this archive: unless that was restored from a "
                "backup, another central acknowledged them, so remove the bridge between the brokers"
            )
            station.report_fault("lost_batches", words, now.host_s, _LOSS_SHOWN_S)

    def _refuse(self, station: RosterEntry, cause: str, words: str, now: Now, kind: str = "") -> None:
        self.refused[cause] += 1
        station.refused += 1
        station.report_fault(kind or cause, words, now.host_s)

    def store(self, now: Now, expired_ns: int) -> list[Message]:
        """Raw triggers before `expired_ns` are gone, so nothing can be located with a batch from then."""
        held = [received for received in self._held if received.station.name in self._roster.stations]
        self._held = []
        if not self.is_storing:
            self.refused["disk_full"] += len(held)
            held = [received for received in held if received.batch.end_ns > expired_ns]  # no fault of its station's
        if held:
            with self._archive.transaction():
                self._store(held, now, expired_ns)
        acks, self._acks = self._acks, defaultdict(list)
        answers = ((name, wire.Ack(stream, tuple(sorted(runs)), self._own_id)) for (name, stream), runs in acks.items())
        return [
            Message(wire.station_topic(name, "ack"), wire.encode_ack(ack)) for name, ack in answers if self.is_storing
        ]

    def _store(self, held: list[_Received], now: Now, expired_ns: int) -> None:
        stored: list[tuple[int, _Received]] = []
        windows: set[int] = set()
        news: list[tuple[str, wire.Batch, bytes, bool]] = []
        for received in held:
            station, batch, payload = received
            objection = self._object_to_date(batch, now, expired_ns)
            twins = None if objection else station.streams.note(batch, now.host_s)
            if objection := objection or self._object_to_place(station, batch, twins, now):
                self._turn_down(received, objection, now)
                continue
            site, new_spans = self._cover(station, batch, twins, now)
            if site is not None and (new_spans or batch.seq is not None):
                news.append((station.name, batch, payload, batch.end_ns >= station.reached_ns))
            for span in new_spans:
                windows.update(self._windows_covered(span, now))
            if site is not None and batch.seq is not None:
                stored.append((site, received))
                station.triggers += len(batch.triggers)
                self._schedule.note_batch(station.name, batch.end_ns, now.host_s)
        if stored:
            windows.update(_windows_holding(self._store_triggers(stored, now)))
            self.counters["batches"] += len(stored)
        self._schedule.add(sorted(windows), now)
        self._queues.add(news)

    def _object_to_date(self, batch: wire.Batch, now: Now, expired_ns: int) -> _Objection | None:
        end_ns, agree_on = batch.end_ns, self._roster.agree_on
        if end_ns - now.utc_ns > MAX_AHEAD_NS and not agree_on(end_ns - MAX_AHEAD_NS, math.inf, now.host_s):
            reported = self._roster.reported(now.host_s)
            clock_is_right = reported is not None and abs(reported.most_ns - now.utc_ns) < MAX_AHEAD_NS
            advice = "its receiver's date" if clock_is_right else "central's own clock, then the station's receiver"
            words = f"its triggers are {duration_words(end_ns - now.utc_ns)} in the future: check {advice}"
            return _Objection("future", words, clock_is_right)
        # Retention would delete a wrongly dated trigger as soon as it was stored.
        known_ns = self._schedule.network_ns or self._newest_ns or now.utc_ns - _OLDEST_FIRST_BATCH_NS
        stray_ns = min(now.utc_ns, known_ns) - WRONG_DATE_NS
        if end_ns <= expired_ns or (end_ns < stray_ns and not agree_on(0, stray_ns, now.host_s)):
            age = duration_words(now.utc_ns - end_ns)
            return _Objection("expired", f"its triggers are {age} old, too old to keep: check its receiver's date")
        return None

    def _object_to_place(
        self, station: RosterEntry, batch: wire.Batch, twins: Twins | None, now: Now
    ) -> _Objection | None:
        if twins:
            station.report_fault("shared_id", twins.words, now.host_s)
            station.move = None
            if twins.is_at_other_roof:
                station.faults.pop("position", None)  # which was this, before the other was heard
                return _Objection("shared_id", twins.words)
        try:
            self._sites.check(station.name, batch, now.utc_ns)
        except PositionError as error:
            return _Objection("position", f"{error}: check its lat and lon")
        return None

    def _turn_down(self, received: _Received, objection: _Objection, now: Now) -> None:
        station, batch, payload = received
        self._refuse(station, objection.cause, objection.words, now)
        has_lasted = now.host_s - station.faults[objection.cause].since_s >= SET_ASIDE_AFTER_S
        if objection.is_final and has_lasted and batch.seq is not None:
            self._set_aside(station, objection.cause, payload, now)
            self._acknowledge(station, batch, self._archive.add_receipt(station.name, batch.stream, batch.seq)[0])

    def _set_aside(self, station: RosterEntry, cause: str, payload: bytes, now: Now) -> None:
        arrived_ns = max(now.utc_ns, self._schedule.network_ns or 0)  # or setting a slow clock would expire it
        self._archive.keep_aside(station.name, cause, payload, arrived_ns)
        self.counters["set_aside_batches"] += 1

    def _acknowledge(self, station: RosterEntry, batch: wire.Batch, stored: Span) -> None:
        """Acknowledge a run of numbers that holds this batch's, once the transaction is on the disk."""
        (first, stop), runs = stored, self._acks[station.name, batch.stream]
        runs[:] = [*(run for run in runs[-_RUNS_AN_ACK:] if not first <= run[0] < stop), (first, stop - 1)]

    def _cover(
        self, station: RosterEntry, batch: wire.Batch, twins: Twins | None, now: Now
    ) -> tuple[int | None, list[Span]]:
        """Record when and where a station listened. Gives the site, or None for a repeat, and the spans that are new.

        A known number on an unknown span is no repeat: a station that was restored from a copy uses its numbers again.
        """
        spans: list[Span] = []
        if batch.seq is not None:
            stored, is_new = self._archive.add_receipt(station.name, batch.stream, batch.seq)
            if batch.end_ns < station.reached_ns and not twins:
                station.backlog_s = now.host_s
            elif is_new and stored[0] == batch.seq > 0:
                station.skipped_stream, station.backlog_s = batch.stream, now.host_s
            if row := None if is_new else self._sites.find(station.name, batch):
                spans = self._archive.add_coverage(row.site, batch.start_ns, batch.end_ns)
            is_repeat = bool(row and not spans)
            if not (is_new or is_repeat):
                station.renumbered_stream = batch.stream
            if station.renumbered_stream == batch.stream:  # its old run would vouch for batches that have yet to come
                stored = batch.seq, batch.seq + 1
            self._acknowledge(station, batch, stored)
            if is_repeat:
                self.counters["repeated_batches"] += 1
                return None, []
        site = self._place(station, batch, twins, now)
        return site, spans or self._archive.add_coverage(site, batch.start_ns, batch.end_ns)

    def _place(self, station: RosterEntry, batch: wire.Batch, twins: Twins | None, now: Now) -> int:
        before, is_newest = self._sites.current(station.name), station.is_newest(batch.end_ns, now.host_s)
        is_second = twins is not None and twins.is_second
        site = self._sites.place(station.name, batch, now.utc_ns, is_newest=is_newest and not is_second)
        if is_newest:
            station.reached_ns, station.reached_s = batch.end_ns, now.host_s
            station.span_ns = batch.end_ns - batch.start_ns
            station.live_triggers += len(batch.triggers)
        after = self._sites.current(station.name)
        if not twins and before and after and after.site != before.site and distance_m(before, after) > SAME_SITE_M:
            words = f"it has moved to {after.lat:.5f}, {after.lon:.5f}: if it should not have, check its lat and lon"
            station.move = words, now.host_s
        return site

    def _store_triggers(self, stored: list[tuple[int, _Received]], now: Now) -> Triggers:
        triggers = join_triggers([received.batch.triggers for _, received in stored])
        triggers["station"] = np.repeat([site for site, _ in stored], [len(r.batch.triggers) for _, r in stored])
        left_out = self._archive.add_triggers(triggers)
        self.counters.update(triggers=len(triggers) - left_out.total(), excess_triggers=left_out.total())
        for site, (station, _, payload) in stored:
            if site in left_out:
                self._set_aside(station, "excess", payload, now)
        for site, count in left_out.items():
            station = self._roster.stations[self._sites.rows[site].station]
            station.triggers -= count
            words = f"it sent over {MAX_TRIGGERS_A_SECOND} triggers for one second, and the excess is set aside"
            station.report_fault("chatter", words, now.host_s)
        return triggers

    def _windows_covered(self, span: Span, now: Now) -> set[int]:
        """That a station listened and heard nothing is evidence too: of the present, and where there are triggers."""
        if span[1] - span[0] <= _SHORT_SPAN_NS:
            return set(windows_touching(*span))
        seconds = self._archive.seconds_with_triggers(span[0] - NS_PER_S, span[1] + NS_PER_S)
        near = {window for s in seconds for window in windows_touching(s * NS_PER_S, (s + 1) * NS_PER_S)}
        near.update(windows_touching(now.utc_ns - MAX_LAG_NS, now.utc_ns))
        return near.intersection(windows_touching(*span))


def _seconds(batch: wire.Batch) -> set[int]:
    return set((batch.triggers["time_ns"] // NS_PER_S).tolist())


def _windows_holding(triggers: Triggers) -> set[int]:
    """The windows whose margins hold any of these."""
    times_ns = triggers["time_ns"] - bounds_ns(0)[0]
    return {*((times_ns - MARGIN_NS) // NS_PER_S).tolist(), *((times_ns + MARGIN_NS) // NS_PER_S).tolist()}
