"""Brings each recipient up to date with each place, from threads of its own, so that locating never waits.

There is no queue: a recipient is owed the difference between what it was last told and what holds now. A dead service
therefore costs no memory, and never gets an all-clear that has since become untrue.
"""

import json
import logging
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from station_daemon.central.config.notify import CONDITIONS, Condition, NotifyConfig
from station_daemon.central.places.notify.changes import News, PlaceChanges, Report
from station_daemon.central.places.notify.delivery import Delivery
from station_daemon.central.places.notify.recipient import Recipient
from station_daemon.central.places.notify.wording import notice_of
from station_daemon.runtime.storage import replace_file

log = logging.getLogger(__name__)

FILE_NAME = "notified.json"
STATE_VERSION = 1
RETRY_S = 2.0, 120.0  # the first wait after a failure, and the longest

Told = dict[str, dict[str, Condition]]  # by the recipient's key, and by the place's id


def recipients_of(configs: Sequence[NotifyConfig]) -> list[Recipient]:
    """Raises InputError for a URL that cannot be used."""
    return [Recipient(config, number) for number, config in enumerate(configs, 1)]


def _read_told(path: Path) -> Told:
    try:
        state = json.loads(path.read_bytes())
        told: Told = state["told"]
        if state["version"] == STATE_VERSION and all(c in CONDITIONS for one in told.values() for c in one.values()):
            return told
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        pass
    log.warning("%s cannot be read, so the last notification of each place may be sent again", path)
    return {}


class Notifier:
    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / FILE_NAME
        self._told = _read_told(self._path)
        self._changes: dict[str, PlaceChanges] = {}
        self._news: dict[str, tuple[Report, News]] = {}
        self._recipients: dict[str, list[Recipient]] = {}  # tables with one URL share a thread
        self._threads: dict[str, threading.Thread] = {}
        self._changed, self._saving = threading.Condition(), threading.Lock()

    def configure(self, recipients: Iterable[Recipient]) -> None:
        """At the start and on a reload. With none, the threads end."""
        with self._changed:
            self._recipients = {}
            for recipient in recipients:
                self._recipients.setdefault(recipient.key, []).append(recipient)
            for key in self._recipients.keys() - self._threads.keys():
                self._threads[key] = threading.Thread(target=self._serve, args=[key], name="notify", daemon=True)
                self._threads[key].start()
            self._changed.notify_all()

    def close(self, timeout_s: float = 2.0) -> None:
        """Give a message on its way time to be recorded as sent."""
        threads = list(self._threads.values())
        self.configure([])
        for thread in threads:
            thread.join(timeout_s / len(threads))

    def follow(self, reports: Iterable[Report], host_s: float) -> None:
        """Every place's payload, about once a second."""
        with self._changed:
            before, self._news = {place: news for place, (_, news) in self._news.items()}, {}
            for report in reports if self._recipients else ():
                if (changes := self._changes.get(report["id"])) is None:
                    told = [self._told.get(key, {}).get(report["id"], "all_clear") for key in self._recipients]
                    changes = self._changes[report["id"]] = PlaceChanges(told)
                self._news[report["id"]] = report, changes.follow(report, host_s)
            if any(before.get(place) != news for place, (_, news) in self._news.items()):
                self._changed.notify_all()

    def _owed(self, key: str, failed: dict[str, Delivery], may_retry: bool) -> tuple[Report, Condition, bool] | None:
        """The most urgent change that this recipient has not had, and whether it wants a message of it."""
        told, configs = self._told.setdefault(key, {}), [recipient.config for recipient in self._recipients[key]]
        owed = []
        for place, (report, news) in self._news.items():
            wanted = {each for each in CONDITIONS for config in configs if config.wants(report["name"], each)}
            last, delivery = told.get(place, "all_clear"), failed.get(place)
            condition = news.with_forecast if "approaching" in wanted else news.state
            if delivery:
                is_due = may_retry or condition != delivery.condition
            else:  # An unwanted all-clear, or end of a warning, is still noted, since it makes the next warning news.
                is_due = last != condition and (condition in {*wanted, "all_clear"} or last == "warning")
            if condition and is_due:
                rank = CONDITIONS.index(condition), -delivery.tries if delivery else 0
                owed.append((rank, (report, condition, condition in wanted)))
        return max(owed, key=lambda each: each[0])[1] if owed else None

    def _serve(self, key: str) -> None:
        """News goes at once. Only what has failed waits, so one bad target holds up none of the URL's others."""
        failed: dict[str, Delivery] = {}  # by the place's id
        retry_s = 0.0
        while True:
            with self._changed:
                while key in self._recipients:
                    wait_s = retry_s - time.monotonic()
                    if owed := self._owed(key, failed, may_retry=wait_s <= 0):
                        break
                    self._changed.wait(wait_s if wait_s > 0 else None)
                else:
                    del self._threads[key]
                    return
                recipient, (report, condition, is_wanted) = self._recipients[key][0], owed
            delivery = failed.pop(report["id"], Delivery(condition))
            if delivery.condition != condition:
                self._abandon(recipient, report, delivery)
            elif not is_wanted:
                self._note_told(key, report, condition)
            elif self._try(recipient, report, delivery):
                retry_s = 0.0 if delivery.tries else retry_s  # the service is back, or the way is free for the next
            else:
                failed[report["id"]] = delivery
                retry_s = time.monotonic() + min(RETRY_S[0] * 2.0 ** (delivery.tries - 1), RETRY_S[1])

    def _try(self, recipient: Recipient, report: Report, delivery: Delivery) -> bool:
        """Whether that was the last try."""
        key, notice = recipient.key, notice_of(report, delivery.condition)
        if causes := recipient.send(notice, delivery.served):
            delivery.fail(causes)
            words = recipient.name, notice.title, "; ".join(cause.words for cause in causes)
            if not delivery.is_spent:
                log.warning("%s did not take %r (%s); it is tried again for those who lack it", *words)
                last = self._told[key].get(report["id"], "all_clear")
                # While targets differ the calmer one is stored, so that after a restart bad news goes to them all.
                if delivery.may_have_arrived and CONDITIONS.index(delivery.condition) < CONDITIONS.index(last):
                    self._note_told(key, report, delivery.condition)
                return False
            log.error("%s did not take %r (%s); it is given up, and somebody may lack it", *words)
        self._note_told(key, report, delivery.condition)
        return True

    def _abandon(self, recipient: Recipient, report: Report, delivery: Delivery) -> None:
        words = recipient.name, delivery.condition, report["name"]
        log.error("%s did not take the %s for %r while it held, so somebody may have missed it", *words)
        if delivery.may_have_arrived:  # those who have it are owed what follows
            self._note_told(recipient.key, report, delivery.condition)

    def _note_told(self, key: str, report: Report, condition: Condition) -> None:
        with self._saving:
            with self._changed:
                self._told[key][report["id"]] = condition
                text = json.dumps({"version": STATE_VERSION, "told": self._told})
            try:
                replace_file(self._path, text.encode())
            except OSError as error:
                log.warning("cannot write %s (%s), so a restart may repeat a notification", self._path, error.strerror)
