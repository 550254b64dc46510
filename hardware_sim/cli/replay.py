"""`sferic-sim replay`: a file of real triggers, played as stations into a live central and its map."""

import argparse
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from threading import Event

from hardware_sim.cli.common import claim_folder, first_interrupt, open_browser, stop_on_signals
from hardware_sim.live.processes import Workshop
from hardware_sim.live.replay import PlayedStations, ticks
from hardware_sim.live.sender import BatchSender
from hardware_sim.live.server import CentralProcess, start_broker
from hardware_sim.progress import say
from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import NS_PER_S, format_time, parse_time
from station_daemon.central.archive.reader import ArchiveReader
from station_daemon.central.config.central import CentralSettings
from station_daemon.cli.swapped import refuse_swapped
from station_daemon.formats.read.inputs import add_date_order, read_sites, read_triggers
from station_daemon.formats.read.ordering import in_time_order
from station_daemon.link.wire import MAX_SPAN_NS
from station_daemon.records import FEWEST_STATIONS, Triggers

_PACES = 0.1, 100_000.0
_DAY_VIEW_FROM_PACE = 60  # an hour's strokes would leave the map within a minute
_FOR_GOOD_DAYS = 36500
_NEW_ORIGIN = "2000-01-01T00:00:00Z"  # for times that count from an origin of their own
_DATES_FROM_NS = parse_time("1971-01-01T00:00:00Z")
_PROGRESS_EVERY_S, _SETTLED_S, _LONGEST_STALL_S = 5.0, 2.5, 90.0


def _pace(text: str) -> float:
    try:
        if _PACES[0] <= (pace := float(text)) <= _PACES[1]:
            return pace
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from {_PACES[0]} to {_PACES[1]:,.0f}")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("triggers", nargs="+", help="tables of station and time, as for `sferic locate`")
    add("--stations", required=True, metavar="FILE", help="a table of station, lat and lon")
    add_date_order(parser)
    add("--pace", type=_pace, default=1.0, metavar="X", help="times as fast as it happened (default: 1)")
    add("--stay", action="store_true", help="leave the map up after the last trigger, until Ctrl-C")
    add("--keep", type=Path, metavar="DIR", help="keep central's config, archive and log in this new folder")
    add("--no-browser", action="store_true", help="print the map's address, but do not open it")


def _dated(parts: Iterable[Triggers], stations: PlayedStations, path: str) -> Iterator[Triggers]:
    shift_ns = None
    for part in parts:
        if shift_ns is None:
            shift_ns = 0 if part["time_ns"][0] >= _DATES_FROM_NS else parse_time(_NEW_ORIGIN)
            if shift_ns:
                say(f"The times in {path} are not dates, so they are played as if they counted from {_NEW_ORIGIN}.")
        if (last_ns := int(part["time_ns"].max()) + shift_ns) > time.time_ns():
            raise InputError(f"{path}: {format_time(last_ns)} is in the future, and central would not take it")
        yield stations.adjusted(part, shift_ns)


def _play(parts: Iterable[Triggers], stations: PlayedStations, sender: BatchSender, pace: float, stop: Event) -> int:
    """Returns how many triggers central has acknowledged. It is never sent more than it can take."""
    tick_ns, played = min(round(max(pace, 1) * NS_PER_S), MAX_SPAN_NS), 0
    due_s = told_s = time.monotonic()
    for tick in ticks(parts, tick_ns):
        due_s = max(due_s + (tick.end_ns - tick.start_ns) / NS_PER_S / pace, time.monotonic())
        if stop.wait(due_s - time.monotonic()):
            break
        sender.deliver(stations.batches(tick))
        played += len(tick.triggers)
        if time.monotonic() - told_s >= _PROGRESS_EVERY_S:
            told_s = time.monotonic()
            say(f"{format_time(tick.end_ns)[:19]}Z: {played:,} triggers played")
    return played


def _wait_until_located(central: CentralProcess) -> None:
    pending, since_s = None, time.monotonic()
    while True:
        central.program.check()
        if (health := central.look()[0]) and health.pending_windows != pending:
            pending, since_s = health.pending_windows, time.monotonic()
        if health and pending == 0 and time.monotonic() - since_s > _SETTLED_S:
            return
        if time.monotonic() - since_s > _LONGEST_STALL_S:
            raise central.program.failure(f"has left {pending} seconds of triggers unlocated")
        time.sleep(0.25)


def run(arguments: argparse.Namespace) -> int:
    sites = read_sites(arguments.stations)
    if len(sites) < FEWEST_STATIONS:
        raise InputError(f"{arguments.stations}: locating needs at least three stations, and this has {len(sites)}")
    stations = PlayedStations(sites)
    stop_on_signals()
    with ExitStack() as stack:
        names = ", ".join(arguments.triggers)
        dated = _dated(read_triggers(arguments.triggers, sites, arguments.date_order), stations, names)
        total, parts = stack.enter_context(in_time_order(dated))
        if not total:
            raise InputError(f"{names}: there are no triggers to play")
        refuse_swapped(arguments.stations, [replace(site, delay_ns=0.0) for site in sites], parts)  # already taken off
        claim_folder(arguments.keep)
        say(f"Starting a broker and central, for {total:,} triggers.")
        workshop = stack.enter_context(Workshop(arguments.keep))
        broker = start_broker(workshop)[1]
        settings = CentralSettings(
            state_dir=workshop.folder / "central", keep_triggers_days=_FOR_GOOD_DAYS, sigma_ns=stations.sigma_ns
        )
        central, sender = (
            CentralProcess(workshop, settings, asdict(broker), "replay"),
            BatchSender(broker, workshop.check),
        )
        sender.link.start()
        stack.callback(sender.link.stop)
        central.wait_until_ready(lambda: time.sleep(1))
        url = f"{central.map_url}?minutes={1440 if arguments.pace >= _DAY_VIEW_FROM_PACE else 60}"
        say(f"The map is at {url}")
        if not arguments.no_browser:
            open_browser(url)
        with first_interrupt() as interrupted:
            played = _play(parts, stations, sender, arguments.pace, interrupted)
            _wait_until_located(central)
            with ArchiveReader(central.state_dir) as archive:
                stored = sum(map(len, archive.chunks()))
            print(f"Played {played:,} of {total:,} triggers; {stored} strokes were stored.", flush=True)
            if arguments.stay and not interrupted.is_set():
                say("The map stays up until Ctrl-C.")
                interrupted.wait()
    return 0
