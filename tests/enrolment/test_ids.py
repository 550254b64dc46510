"""Station ids in every script, from the command line to the broker's access list."""

import unicodedata

import pytest

from station_daemon.basics.config import SettingError
from station_daemon.central.config.central import CentralSettings
from station_daemon.link import wire
from station_daemon.station.config import StationSettings
from tests.enrolment.staged import login_problem
from tests.support import wait_until
from tests.support.broker import Client

NAMES = ["दिल्ली-1", "เชียงใหม่", "சென்னை", "ঢাকা", "ភ្នំពេញ", "ရန်ကုန်", "މާލެ", "ལྷ་ས", "Ọ̀yọ́", "ශ්\u200dරී", "قشم\u200cدشت"]
ALWAYS_VALID = ["_", "a" * 64, "\u212b", "\u0958", "\u1100\u1161"]  # the last three are not in NFC
UNSAFE = [f"दि{sign}ल्ली" for sign in '/+#%: \n\0\\"\u202e\u200b\u2028']
INVISIBLE = ["a\u200db", "a\u200cb", "a\ufe0f", "a\u034f", "क्\u200d\u200dष"]
MALFORMED = ["", "..", "िद", "a-\u0301", "दि" * 32 + "a", "दि\n"]


@pytest.mark.parametrize("name", NAMES + ALWAYS_VALID, ids=ascii)
def test_a_name_in_any_script_is_an_id(name):
    assert StationSettings(id=name).id == CentralSettings(allowed_stations=(name,)).allowed_stations[0] == name
    assert wire.split_topic(wire.station_topic(name, "ack")) == (name, "ack")


def test_what_is_unsafe_invisible_or_malformed_is_not():
    assert [name for name in UNSAFE + INVISIBLE + MALFORMED if wire.STATION_ID.fullmatch(name)] == []


def test_an_id_is_the_same_however_a_keyboard_encodes_it(server, roof):
    name, typed = (unicodedata.normalize(form, "Huế") for form in ("NFC", "NFD"))
    assert server.sferic("invite", typed) == server.sferic("invite", name)
    server.sferic("retire", typed)
    roof.sferic("setup", "station", "--id", typed)
    assert server.central.central.retired_stations == (roof.station.station.id,) == (name,)
    with pytest.raises(SettingError, match=f"copy it from here, {name}"):
        StationSettings(id=typed)


@pytest.mark.parametrize(("first", "second"), [("ශ්\u200dරී", "ශ්රී"), ("ล\u0e33ปาง", "ล\u0e4d\u0e32ปาง")], ids=ascii)
def test_two_ids_that_read_the_same_are_not_both_invited(server, first, second):
    server.sferic("invite", first)
    assert "only in case or encoding" in server.refusal(2, "invite", second)


@pytest.mark.slow
def test_such_a_station_logs_in_has_only_its_own_topics_and_can_be_retired(server, cleanup):
    logins = {name: server.enrol(name).station.mqtt for name in ("दिल्ली", "เชียงใหม่", "ශ්\u200dරී")}
    cleanup.enter_context(server.start_broker())
    central = cleanup.enter_context(Client(server.central.mqtt, wire.station_topic("+", "triggers")))
    for name, login in logins.items():
        with Client(login) as station:
            for other in logins:
                station.publish(wire.station_topic(other, "triggers"), name)
    wait_until(lambda: len(central.messages) >= len(logins))
    heard = [(wire.split_topic(message.topic)[0], message.payload.decode()) for message in central.messages]
    assert sorted(heard) == sorted((name, name) for name in logins)
    server.sferic("retire", "दिल्ली")
    server.reload_broker()
    assert [bool(login_problem(login)) for login in logins.values()] == [True, False, False]
