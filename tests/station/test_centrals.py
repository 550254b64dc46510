"""A station that more than one central answers."""

import json
import shutil
from pathlib import Path

import pytest

from station_daemon.link import wire
from station_daemon.station.outbox import Outbox
from station_daemon.station.spool import Spool
from tests.support.batches import START_S, triggers_in

DAY_S = 86_400


class Station:
    """Sends a batch of one trigger at each step, to centrals that store and acknowledge all that they hear."""

    def __init__(self, folder):
        self.folder, self.now_s, self.made, self.sent, self.stored, self.spool = folder, 0, 0, 0, {}, None
        self.restart()

    def restart(self):
        if self.spool:
            self.spool.close()
        self.spool = Spool(self.folder / "spool", 10**9, durable=False)
        self.outbox = Outbox(self.spool, centrals_file=self.folder / "centrals.json")

    def run(self, steps, *centrals, step_s=1):
        for _ in range(steps):
            listening = (START_S + self.made) * 10**9, (START_S + self.made + 1) * 10**9
            self.outbox.add(triggers_in(self.made, 1), listening, (43.0, 76.0, 1.0))
            self.made, self.now_s = self.made + 1, self.now_s + step_s
            for payload in self.outbox.due(self.now_s):
                fields = json.loads(payload)
                self.sent += "seq" in fields
                for central in centrals:
                    self.stored.setdefault(central, set()).update([fields["start"]] if "seq" in fields else [])
                    ack = wire.Ack(
                        fields["stream"], wire.seq_ranges([fields["seq"]] if "seq" in fields else []), central
                    )
                    self.outbox.acknowledge(wire.encode_ack(ack), self.now_s)
        return self.outbox.centrals.finding()


@pytest.mark.parametrize("own", ["own", ""], ids=["named", "older release"])
@pytest.mark.parametrize("first", [["own"], ["other", "own"]], ids=["bridged later", "bridged from the start"])
def test_another_centrals_answer_frees_nothing_that_its_own_lacks(tmp_path, own, first):
    station = Station(tmp_path)
    station.run(70, *(own if name == "own" else name for name in first))
    assert "remove the bridge" in station.run(5, "other", own)
    station.run(30, "other")
    station.restart()
    sent = station.sent
    assert "kept for it for 14 days" in station.run(100, "other", step_s=60)
    assert station.spool.triggers >= 130
    assert station.sent - sent <= station.made, "what the other has is not sent again and again"
    station.run(15, "other", own)
    assert (len(station.stored[own]), station.spool.triggers) == (station.made, 0)


def test_a_new_central_gets_everything_at_once_and_the_old_one_is_given_up_after_an_hour(tmp_path):
    station = Station(tmp_path)
    station.run(5, "old")
    station.run(20)
    assert "unless it was replaced" in station.run(20, "new")
    assert (len(station.stored["new"]), station.outbox.centrals.is_replacement) == (40, True)
    assert (station.run(65, "new", step_s=60), station.spool.triggers) == ("", 0)


def test_a_stray_is_given_up_an_hour_after_its_bridge_is_removed(tmp_path):
    station = Station(tmp_path)
    station.run(70, "own")
    station.run(5, "own", "other")
    assert (station.run(65, "own", step_s=60), station.spool.triggers) == ("", 0)


def test_an_outage_of_the_link_does_not_count_against_either(tmp_path):
    station = Station(tmp_path)
    station.run(70, "own")
    station.run(2, "other", "own")
    station.run(1, step_s=30 * DAY_S)
    assert "both acknowledge" in station.run(5, "own", "other")
    assert len(station.stored["other"]) == 8


def test_the_saved_centrals_open_and_a_damaged_file_is_no_bar(tmp_path):
    shutil.copy(Path(__file__).parent / "fixtures/centrals-v1.json", tmp_path / "centrals.json")
    station = Station(tmp_path)
    assert "aaaa has stopped" in station.run(3, "bbbb") and station.spool.triggers == 3
    (tmp_path / "centrals.json").write_text("[")
    station.restart()
    assert (station.run(3, "bbbb"), station.spool.triggers) == ("", 0)
