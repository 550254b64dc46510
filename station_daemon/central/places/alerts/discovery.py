"""The topics of warnings, and the entities that Home Assistant makes of them."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import orjson

from station_daemon.central.config.places import PlaceConfig
from station_daemon.link.mqtt import Message
from station_daemon.link.wire import ROOT_TOPIC
from station_daemon.nowcast.cells import Cell

BIRTH_TOPIC = "homeassistant/status"
AVAILABILITY_TOPIC = f"{ROOT_TOPIC}/central/availability"
ONLINE = Message(AVAILABILITY_TOPIC, b"online", retain=True)
WILL = Message(AVAILABILITY_TOPIC, b"offline", retain=True)
CELLS_TOPIC = f"{ROOT_TOPIC}/central/cells"  # under central/, where every shipped access list allows it
_PLACES_TOPIC = f"{ROOT_TOPIC}/places"

REPEAT_S = 30  # an unchanged state is sent again this often
EXPIRY_S = 3 * REPEAT_S  # and lapses after this, since a power cut at the broker sends no last will

# A null renders as "None", which Home Assistant takes as unknown: so no stale value stays on show.
_ENTITIES: dict[tuple[str, str], dict[str, Any]] = {
    ("binary_sensor", "warning"): {
        "name": "Lightning warning",
        "device_class": "safety",
        "value_template": "{{ {'warning': 'ON', 'all_clear': 'OFF'}.get(value_json.state) }}",
    },
    ("sensor", "distance"): {
        "name": "Nearest stroke",
        "device_class": "distance",
        "unit_of_measurement": "km",
        "state_class": "measurement",
        "value_template": "{{ value_json.nearest_km }}",
    },
    ("sensor", "bearing"): {
        "name": "Nearest stroke bearing",
        "icon": "mdi:compass-outline",
        "unit_of_measurement": "°",
        "value_template": "{{ value_json.bearing_deg }}",
    },
    ("sensor", "strokes"): {
        "name": "Recent strokes",
        "icon": "mdi:flash",
        "state_class": "measurement",
        "value_template": "{{ value_json.strokes }}",
    },
    ("sensor", "detection"): {
        "name": "Expected detection",
        "icon": "mdi:eye-outline",
        "entity_category": "diagnostic",
        "unit_of_measurement": "%",
        "value_template": "{{ (100 * value_json.detection) | round }}",
    },
    ("sensor", "reason"): {
        "name": "Why it cannot tell",
        "icon": "mdi:eye-off-outline",
        "entity_category": "diagnostic",
        "value_template": "{{ value_json.reason[:255] if value_json.reason else None }}",  # the limit of a state
    },
    ("sensor", "chance"): {
        "name": "Chance of lightning",
        "icon": "mdi:weather-lightning",
        "unit_of_measurement": "%",
        "value_template": "{{ None if value_json.chance is none else (100 * value_json.chance) | round }}",
    },
    ("sensor", "arrival"): {
        "name": "Storm arrival",
        "device_class": "timestamp",
        "value_template": "{{ value_json.arrival }}",
    },
    ("sensor", "cell"): {
        "name": "Nearest storm cell",
        "device_class": "distance",
        "unit_of_measurement": "km",
        "value_template": "{{ value_json.cell.distance_km if value_json.cell else None }}",
        "json_attributes_template": "{{ (value_json.cell or {}) | tojson }}",
    },
    ("binary_sensor", "approaching"): {
        "name": "Storm approaching",
        "device_class": "safety",
        "value_template": "{{ None if value_json.chance is none else 'ON' if value_json.approaching else 'OFF' }}",
    },
}


def _state_topic(place_id: str) -> str:
    return f"{_PLACES_TOPIC}/{place_id}"


def expiry_s(message: Message) -> int:
    """For how long the broker may retain a message; 0 means for good."""
    return EXPIRY_S if message == ONLINE or message.topic.startswith((CELLS_TOPIC, _PLACES_TOPIC)) else 0


def _config_topic(place_id: str, component: str, entity: str) -> str:
    return f"homeassistant/{component}/sferic_{place_id}/{entity}/config"


def _retained(topic: str, fields: Mapping[str, Any]) -> Message:
    return Message(topic, json.dumps(fields, separators=(",", ":")).encode(), retain=True)


def state_message(report: Mapping[str, Any]) -> Message:
    return _retained(_state_topic(report["id"]), report)


def cells_message(time: str, cells: Sequence[Cell]) -> Message:
    return Message(CELLS_TOPIC, orjson.dumps({"time": time, "cells": cells}), retain=True)


def announcements(place: PlaceConfig) -> list[Message]:
    shared = {
        "state_topic": _state_topic(place.id),
        "availability_topic": AVAILABILITY_TOPIC,
        "expire_after": EXPIRY_S,
        "device": {"identifiers": [f"sferic_{place.id}"], "name": place.name, "manufacturer": "Sferic"},
        "origin": {"name": "Sferic"},
    }
    messages = []
    for (component, entity), own in _ENTITIES.items():
        config = {"unique_id": f"sferic_{place.id}_{entity}", **own, **shared}
        if "json_attributes_template" in own:
            config["json_attributes_topic"] = shared["state_topic"]
        messages.append(_retained(_config_topic(place.id, component, entity), config))
    return messages


def removals(place_id: str) -> list[Message]:
    """Empty payloads, which clear what the broker retains of a place that is no longer configured."""
    topics = [*(_config_topic(place_id, *entity) for entity in _ENTITIES), _state_topic(place_id)]
    return [Message(topic, b"", retain=True) for topic in topics]
