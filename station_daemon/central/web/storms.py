"""What central knows of the sky just now: storm cells, the forecast, doubtful strokes and the area that it can see.

Each is a note, which may outlive the central that wrote it. So a stale one counts as absent.
"""

from typing import Any

import numpy as np
from contourpy import contour_generator

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.central.archive.reader import EARLIEST_NS, LATEST_NS, ArchiveReader
from station_daemon.central.config.web import WebConfig
from station_daemon.central.web import network
from station_daemon.nowcast.checks import Checks

_FORECAST_HOLDS_NS = 90 * NS_PER_S  # central renews it every 10 s
_DOUBTFUL_SHOWN_NS = 30 * 60 * NS_PER_S


def newest_stroke_ns(reader: ArchiveReader) -> int | None:
    rows = reader.newest(EARLIEST_NS, LATEST_NS, limit=1)
    return int(rows["time_ns"][0]) if len(rows) else None


def present_ns(reader: ArchiveReader, config: WebConfig) -> int:
    """The stations' time or, while central is fed an old file, that of the newest stroke."""
    return (config.source == "replay" and newest_stroke_ns(reader)) or network.stations_time_ns(reader)


def _forecast_note(reader: ArchiveReader, config: WebConfig, name: str) -> Any:
    note = reader.note(name)
    if not note or config.source == "replay":  # a replay outruns the forecast, and then stands still
        return note
    is_fresh = abs(network.stations_time_ns(reader) - parse_time(note["time"])) < _FORECAST_HOLDS_NS
    return note if is_fresh and network.status(reader, config)["locating"] else None


def cells(reader: ArchiveReader, config: WebConfig) -> dict[str, Any]:
    note = _forecast_note(reader, config, "forecast") or {}
    return {"time": note.get("time"), "cells": note.get("cells", [])}


def forecast_sources(reader: ArchiveReader, config: WebConfig) -> Any:
    return _forecast_note(reader, config, "forecast_sources")


def forecast_record(reader: ArchiveReader, config: WebConfig) -> dict[str, Any]:
    """The same for all viewers. It is of the past, so it is never stale."""
    return (reader.restored("forecast_checks", Checks) or Checks()).record.summary()


def doubtful(reader: ArchiveReader, config: WebConfig) -> list[dict[str, Any]]:
    if config.public:  # central looks hardest at the places, so that these gather round them
        return []
    start_ns = present_ns(reader, config) - _DOUBTFUL_SHOWN_NS
    return [event for event in reader.note("doubtful") or () if parse_time(event["time"]) > start_ns]


def visible_rings(reader: ArchiveReader, config: WebConfig) -> list[Any] | None:
    """Rings of [lat, lon] round the area that the network can see, and round its holes. None if it is not known."""
    note = reader.note("visibility")
    if not note or not network.status(reader, config)["locating"]:
        return None
    if not (area := note["area"]):
        return []
    margin = np.reshape(area["percent"], (area["rows"], area["columns"])) - (note["enough_percent"] - 0.5)
    if config.public:  # the values between the grid's points would tell more of the stations than the grid itself
        margin = np.sign(margin)
    lats = area["south"] + area["lat_step"] * np.arange(area["rows"])
    lons = area["west"] + area["lon_step"] * np.arange(area["columns"])
    polygons: Any = contour_generator(lons, lats, margin, fill_type="OuterOffset").filled(0, np.inf)
    return [
        ring[:, ::-1].round(3).tolist()
        for points, starts in zip(*polygons, strict=True)
        for ring in np.split(points, starts[1:-1])
    ]
