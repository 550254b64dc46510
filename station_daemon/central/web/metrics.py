"""Prometheus metrics for central and for each station, made from the snapshots in the archive."""

from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.health import ForwardState, Health, StationState

CONTENT_TYPE = CONTENT_TYPE_PLAIN_0_0_4
_PUBLIC = ("sferic_healthy", "sferic_stations_up", "sferic_strokes")

COUNTERS = {
    "batches": "Batches stored.",
    "repeated_batches": "Batches that came again after they were stored.",
    "triggers": "Triggers stored.",
    "excess_triggers": "Triggers set aside because their station had too many in one second.",
    "set_aside_batches": "Batches that could not be used, and are kept whole apart from the triggers.",
    "windows": "Seconds of triggers located, repeats included.",
    "strokes": "New strokes.",
    "revisions": "Strokes revised by late data.",
    "retractions": "Strokes disproved by late data.",
    "doubtful_strokes": "Likely strokes left out as too doubtful, each time that their second was located.",
    "far_strokes_left_out": "Far strokes, heard by sky wave, that could not be placed.",
    "calibrations_declined": "Calibration fits that were no better than the values in use.",
    "damaged_rows": "Damaged rows of the archive that were met, and left out.",
    "locator_failures": "Seconds of triggers on which the locator failed.",
}
_GAUGES = {  # fields of Health
    "broker_connected": "Whether central is subscribed at the broker.",
    "stations_up": "Stations that are dating triggers now.",
    "stations_known": "Stations known.",
    "pending_windows": "Seconds of triggers still to be located.",
    "unpublished": "Strokes and retractions that the broker has yet to take.",
    "archive_bytes": "The size of the archive.",
    "speed": "The wave's speed over c.",
    "path_error_ns_per_km": "The timing error that grows with the path.",
}

_FORWARD_METRICS: dict[str, tuple[str, Callable[[ForwardState], int]]] = {
    "healthy": ("Whether it acknowledges, and its queue has room.", lambda s: s["connected"] and not s["problem"]),
    "waiting_batches": ("Batches that it has yet to acknowledge.", lambda state: state["waiting_batches"]),
    "waiting_bytes": ("The size of its queue.", lambda state: state["waiting_bytes"]),
    "dropped_batches_total": ("Batches dropped from its full queue.", lambda state: state["dropped_batches"]),
}

_Value = Callable[[StationState], Any]


def _said(key: str) -> _Value:
    return lambda state: (state.status or {}).get(key)


def _learnt(name: str) -> _Value:
    return lambda state: state.report and getattr(state.report, name)


_STATION_METRICS: dict[str, tuple[str, _Value]] = {
    "last_heard_seconds": ("Unix time of its last message.", lambda s: s.last_heard_ns and s.last_heard_ns / NS_PER_S),
    "triggers_total": ("Its triggers stored.", lambda state: state.triggers),
    "refused_total": ("Its messages refused.", lambda state: state.refused),
    "shed_triggers_total": ("Its triggers left out to bound the work.", _learnt("shed_triggers")),
    "clock_sigma_ns": ("Its clock's own error.", _said("sigma_ns")),
    "satellites": ("Satellites in its fix.", _said("satellites")),
    "backlog_triggers": ("Triggers in its spool.", _said("backlog_triggers")),
    "delay_ns": ("Its learnt delay.", _learnt("delay_ns")),
    "seconds_off": ("Whole seconds by which its clock is ahead.", _learnt("seconds_off")),
    "misplaced_meters": ("How far its timing puts it from its stated position.", _learnt("misplaced_m")),
}


def _central_metrics(health: Health, healthy: bool) -> Iterator[Metric]:
    yield GaugeMetricFamily("sferic_healthy", "Whether central is subscribed, storing and locating.", healthy)
    for name, about in _GAUGES.items():
        yield GaugeMetricFamily(f"sferic_{name}", about, getattr(health, name))
    for name, about in COUNTERS.items():
        yield CounterMetricFamily(f"sferic_{name}", about, health.counters.get(name, 0))
    refused = CounterMetricFamily("sferic_refused", "Messages refused, by cause.", labels=["cause"])
    for cause, messages in sorted(health.refused.items()):
        refused.add_metric([cause], messages)
    yield refused
    yield GaugeMetricFamily(
        "sferic_bridged", "Whether another central answers on this broker.", bool(health.bridge_fault)
    )
    for name, (about, value_of) in _FORWARD_METRICS.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"sferic_forward_{name}", about, labels=["to"])
        for peer, state in health.forwards.items():
            family.add_metric([peer], value_of(state) * (healthy or name != "healthy"))
        yield family


def _station_metrics(stations: list[StationState], healthy: bool) -> Iterator[Metric]:
    up: tuple[str, _Value] = ("Whether it is dating triggers now.", lambda state: healthy and state.up)
    for name, (about, value_of) in {"up": up, **_STATION_METRICS}.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"sferic_station_{name}", about, labels=["station"])
        for state in stations:
            if (value := value_of(state)) is not None:
                family.add_metric([state.station], value)
        yield family
    faults = GaugeMetricFamily("sferic_station_fault", "What central finds wrong with it.", labels=["station", "kind"])
    dropped = CounterMetricFamily("sferic_station_dropped", "What it dropped, by cause.", labels=["station", "cause"])
    for state in stations:
        for fault in state.faults:
            faults.add_metric([state.station, fault], 1)
        for cause, count in (_said("dropped")(state) or {}).items():
            dropped.add_metric([state.station, cause], count)
    yield from (faults, dropped)


def render(reader: ArchiveReader, now_ns: int, *, public: bool = False) -> bytes:
    """The body of /metrics."""
    health = reader.health()
    healthy = health.problem(now_ns) is None
    families = [*_central_metrics(health, healthy), *_station_metrics(reader.stations(), healthy)]
    shown = [family for family in families if not public or family.name in _PUBLIC]
    return generate_latest(SimpleNamespace(collect=lambda: shown))
