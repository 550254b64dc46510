"""What central says of itself and of its stations, for the map, the metrics and `sferic doctor`."""

from dataclasses import dataclass, field
from typing import Any, TypedDict

from station_daemon.basics.utc import NS_PER_S
from station_daemon.records import StationReport

STALE_NS = 15 * NS_PER_S


class ForwardState(TypedDict):
    """The link to another central, and what waits for it."""

    connected: bool
    problem: str
    waiting_batches: int
    waiting_bytes: int
    dropped_batches: int  # from a full queue


@dataclass(frozen=True, slots=True)
class Health:
    """Central's snapshot, renewed every second while it runs."""

    heartbeat_ns: int
    running: bool  # false while it starts, and after a clean stop
    broker_connected: bool  # and subscribed
    stations_up: int = 0  # those that are dating triggers now
    stations_known: int = 0
    pending_windows: int = 0  # seconds of triggers still to be located
    unpublished: int = 0
    archive_bytes: int = 0
    speed: float = 1.0  # as learnt
    path_error_ns_per_km: float = 0.0
    fault: str = ""  # why batches are not being stored
    config_fault: str = ""  # why the last reload was refused
    clock_fault: str = ""  # how central's clock differs from the stations' time; it stores and locates regardless
    counters: dict[str, int] = field(default_factory=dict)  # since the start, named in metrics.COUNTERS
    refused: dict[str, int] = field(default_factory=dict)  # messages, by cause
    bridge_fault: str = ""  # that another central answers on this broker
    forwards: dict[str, ForwardState] = field(default_factory=dict)  # by name

    def silence(self, now_ns: int) -> str | None:
        """Why central's notes no longer hold, or None if it is renewing them."""
        if not self.running:
            return "central is starting or has stopped"
        if abs(now_ns - self.heartbeat_ns) > STALE_NS:
            return "central has stopped, is stuck, or cannot write to its archive"
        return None

    def problem(self, now_ns: int) -> str | None:
        """Why central is not storing and locating, or None if it is."""
        if problem := self.silence(now_ns) or self.fault:
            return problem
        return None if self.broker_connected else "central is not connected to the broker"


@dataclass(frozen=True, slots=True)
class StationState:
    """A station as central sees it. Text in `status` is the station's own: escape it."""

    station: str
    lat: float | None  # None until its first batch
    lon: float | None
    up: bool  # it is dating triggers now, in step with the others
    last_heard_ns: int | None  # by central's clock
    triggers_per_s: float
    triggers: int  # stored since central started
    refused: int  # messages, since central started
    faults: dict[str, str]  # what central finds wrong: by kind, words that say what to do
    status: dict[str, Any] | None  # its last status message
    report: StationReport | None
