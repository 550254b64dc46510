import json
import re
from dataclasses import replace

import pytest
from jsonschema import ValidationError

from station_daemon.basics.utc import format_time
from station_daemon.central.archive.reader import Change
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.alerts.discovery import cells_message
from station_daemon.central.places.alerts.watch import Watch
from station_daemon.central.places.forecast import PlaceOutlook, nearest_cells
from station_daemon.central.strokes.outbox import _message
from station_daemon.formats.write.outputs import flash_fields
from station_daemon.link import wire
from station_daemon.nowcast.cells import Cell
from station_daemon.records import Flash, Pick, Solution, Stroke, Trigger, pack_triggers
from tests.support.batches import START_S, batch_of
from tests.support.schemas import FOLDER, validate
from tests.support.tables import derived_files, example

NOW_NS = START_S * 10**9
STROKE = Stroke("a", NOW_NS, 43.3, 77.0, 3, 200.0, 100.0, 45.0, 0.5, None, "a", (Pick("almaty", NOW_NS, 1.0, 9.0),))
CELL = Cell("c1-0", 43.4, 77.0, [[43.4, 77.1]], 30, 90, "new", 4.0, [[43.4, 76.9]], [])
BATCH = replace(batch_of(0), stream="s")


def warnings(strokes):
    places = [PlaceConfig(name="Roof", lat=43.3, lon=77.0)]
    watch = Watch(places)
    watch.outlooks = {"roof": PlaceOutlook(cell=nearest_cells([CELL] if strokes else [], places).get("roof"))}
    watch.add(strokes, NOW_NS)
    return next(message.payload for message in watch.step(NOW_NS, True) if message.topic == "sferic/v1/places/roof")


PAYLOADS = {
    "triggers": [
        wire.encode_batch(BATCH),
        wire.encode_batch(replace(BATCH, sign=-1)),
        wire.encode_batch(replace(BATCH, triggers=pack_triggers([example(Trigger, NOW_NS)]), full_scale_v_m=40.0)),
        wire.encode_batch(replace(BATCH, seq=None, triggers=pack_triggers([]))),
        wire.encode_probe("s"),
    ],
    "ack": [wire.encode_ack(wire.Ack("s", ((0, 3),), "c")), wire.encode_ack(wire.Ack("s"))],
    "status": [
        wire.encode_status(wire.Status(False)),
        wire.encode_status(wire.Status(True, "1", "ticc", 1, 2, 3, "locked", 7.5, 9, 2, 4, 5, {"no_fix": 1}, ("x",))),
    ],
    "stroke": [
        _message(Change(1, "a", 0, stroke), details).payload
        for details in (False, True)
        for stroke in (STROKE, replace(STROKE, alt=Solution(NOW_NS, 1.0, 2.0, 3.0, 2.0, 10.0), probability=0.7))
    ],
    "cells": [cells_message(format_time(NOW_NS), [CELL]).payload],
    "flash": [json.dumps(flash_fields(example(Flash, NOW_NS)))],
    "retraction": [_message(Change(2, "a", 1, None)).payload],
    "place": [warnings([]), warnings([STROKE])],
}


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.json")))
def test_the_schema_describes_what_is_sent_and_no_more(name):
    payloads = [json.loads(payload) for payload in PAYLOADS[name]]
    for payload in payloads:
        validate(name, payload)
    assert set().union(*payloads) == json.loads((FOLDER / f"{name}.json").read_text())["properties"].keys()
    with pytest.raises(ValidationError):
        validate(name, {})


def test_the_schemas_and_the_manual_follow_the_records():
    for path, text in derived_files().items():
        assert path.read_text() == text, "run python -m tests.support.tables"


def test_the_examples_in_the_manual_are_valid():
    examples = re.findall(
        r"schemas/(\w+)\.json\)[^`\n]*\n\n```json\n(.*?)```",
        "".join((FOLDER / f"../{page}.md").read_text() for page in ("mqtt", "warnings")),
        re.S,
    )
    assert len(examples) >= 4
    for name, text in examples:
        validate(name, json.loads(text))
