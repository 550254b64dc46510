"""Brings each recipient up to date with each place, from threads of its own, so that locating never waits.

There is no queue: a recipient is owed the difference between what it was last told and what holds now. A dead service
therefore costs no memory, and never gets an all-clear that has since become untrue.
"""

import json
import logging
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path

from station_daemon.central.config.notify import CONDITIONS, Condition, NotifyConfig
from station_daemon.central.places.notify.changes import News, PlaceChanges, Report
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

    def _owed(self, key: str) -> tuple[Report, Condition, bool] | None:
        """The most urgent change that this recipient has not had, and whether it wants a message of it."""
        told, configs = self._told.setdefault(key, {}), [recipient.config for recipient in self._recipients[key]]
        owed = []
        for report, news in self._news.values():
            wanted = {each for each in CONDITIONS for config in configs if config.wants(report["name"], each)}
            last = told.get(report["id"], "all_clear")
            condition = news.with_forecast if "approaching" in wanted else news.state
            # An unwanted all-clear, or end of a warning, is still noted, since it makes the next warning news again.
            if condition and last != condition and (condition in {*wanted, "all_clear"} or last == "warning"):
                owed.append((report, condition, condition in wanted))
        return max(owed, key=lambda each: CONDITIONS.index(each[1]), default=None)

    def _serve(self, key: str) -> None:
        wait_s = 0.0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: key not in self._recipients, wait_s)
                while key in self._recipients and not (owed := self._owed(key)):
                    self._changed.wait()
                if key not in self._recipients or not owed:
                    del self._threads[key]
                    return
                recipient, (report, condition, is_wanted) = self._recipients[key][0], owed
            if is_wanted and (cause := recipient.send(notice_of(report, condition))):
                wait_s = min(max(2 * wait_s, RETRY_S[0]), RETRY_S[1])
                log.warning(
                    "%s did not take a notification (%s); it is tried again while it holds", recipient.name, cause
                )
            else:
                wait_s = 0.0
                self._note_told(key, report, condition)

    def _note_told(self, key: str, report: Report, condition: Condition) -> None:
        with self._saving:
            with self._changed:
                self._told[key][report["id"]] = condition
                text = json.dumps({"version": STATE_VERSION, "told": self._told})
            try:
                replace_file(self._path, text.encode())
            except OSError as error:
                log.warning("cannot write %s (%s), so a restart may repeat a notification", self._path, error.strerror)
