"""`sferic-sim play`: one board and its receiver, for a station under test."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from hardware_sim.cli import demo_network as demo
from hardware_sim.cli.common import first_interrupt, stop_on_signals, whole_number
from hardware_sim.live.configs import Table, config_text
from hardware_sim.live.gpsd import start_gpsd
from hardware_sim.live.lone_station import LoneStation
from hardware_sim.live.player import Player
from hardware_sim.live.ports import Port
from hardware_sim.live.processes import LOOPBACK, Workshop, accepts
from hardware_sim.progress import say
from hardware_sim.scenario import Scenario
from hardware_sim.world import WARM_UP_S, World
from station_daemon.basics.config import SettingError, load
from station_daemon.basics.errors import InputError, JobError
from station_daemon.drivers import DRIVERS

_GPSD_PORT = 2948  # beside the machine's own
_TELL_EVERY_S = 10
_PLAYED_FAULTS = ("gps_loss", "sensor_unplugged", "wrong_second", "stale_leap")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, nargs="?", metavar="SCENARIO.toml", help="default: the demo's")
    parser.add_argument("--station", metavar="ID", help="which of its stations to play (default: the first)")
    parser.add_argument("--driver", choices=DRIVERS, help="instead of that station's")
    parser.add_argument(
        "--port", type=Path, default=Path("sferic-sensor"), metavar="PATH", help="the name to give the serial port"
    )
    parser.add_argument("--gpsd-port", type=whole_number(1), default=_GPSD_PORT, metavar="N", help="default: 2948")


def _scenario(arguments: argparse.Namespace) -> tuple[Scenario, str]:
    scenario = load(arguments.scenario, Scenario) if arguments.scenario else demo.scenario()
    names = [station.id for station in scenario.stations]
    name = arguments.station or names[0]
    if name not in names:
        raise InputError(f"--station {name!r} is not one of {', '.join(names)}")
    faults = tuple(fault for fault in scenario.faults if fault.station == name and fault.kind in _PLAYED_FAULTS)
    stations = list(scenario.stations)
    if arguments.driver:
        try:
            stations[names.index(name)] = replace(stations[names.index(name)], driver=arguments.driver)
        except SettingError as error:
            raise InputError(f"--driver {arguments.driver} does not suit {name}: its {error}") from None
    return replace(scenario, stations=tuple(stations), faults=faults), name


def _play(player: Player, world: World, name: str, workshop: Workshop) -> None:
    origin_s = player.next_s + WARM_UP_S
    world.begin(origin_s)
    with first_interrupt() as interrupted:
        while not interrupted.is_set():
            player.play_second()
            workshop.check()
            if (run_s := player.next_s - origin_s) > 0 and run_s % _TELL_EVERY_S == 0:
                faults = "".join(f"; {kind}" for kind, _ in sorted(world.trouble(run_s), key=str))
                over = "; the weather is over" * (run_s >= world.seconds)
                say(f"{run_s} s: {len(world.truth.heard_ns[name]):,} strokes heard while working{faults}{over}")


def run(arguments: argparse.Namespace) -> int:
    scenario, name = _scenario(arguments)
    if arguments.gpsd_port > 65535:
        raise InputError("--gpsd-port must be at most 65535")
    world = LoneStation(scenario, name)
    rig = world.rigs[name]
    stop_on_signals()
    with ExitStack() as stack:
        workshop, port = stack.enter_context(Workshop()), stack.enter_context(Port(arguments.port.absolute()))
        sensor = rig.sensor_config(port.path)
        tables: dict[str, Table] = {"sensor": sensor}
        gpsds = {}
        if rig.device.needs_gpsd:
            if accepts(arguments.gpsd_port):
                raise JobError(f"port {arguments.gpsd_port} is in use: give another --gpsd-port")
            gpsds[name] = start_gpsd(workshop, name, arguments.gpsd_port)
            stack.callback(gpsds[name].close)
            tables["gpsd"] = {"host": LOOPBACK, "port": arguments.gpsd_port}
        say(f"Playing {name} until Ctrl-C; the weather begins in {WARM_UP_S} s. Put this in the station's config:\n")
        print(config_text(tables), flush=True)
        say("Its triggers and position are simulated: point it at a central for tests only.")
        _play(Player(world, {name: port}, gpsds), world, name, workshop)
    return 0
