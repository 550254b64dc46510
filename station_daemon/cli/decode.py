"""`sferic decode`: date the triggers in a recording or in a device's raw output, through the daemon's own code."""

import argparse
import sys
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice

from station_daemon.basics.errors import InputError, JobError
from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.drivers import DRIVERS
from station_daemon.formats.read.sources import open_bytes, open_text
from station_daemon.formats.write.outputs import write_decoded
from station_daemon.formats.write.rows import ROW_FORMATS
from station_daemon.link.wire import STATION_ID, STATION_ID_RULE
from station_daemon.records import Trigger
from station_daemon.runtime.logs import say
from station_daemon.station.recording import Replay
from station_daemon.station.timing import Timing, TimingStatus

_BLOCK_BYTES = 1 << 14


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a recording from station --record, or - for standard input")
    parser.add_argument("--driver", choices=DRIVERS, help="FILE is this device's raw output")
    parser.add_argument("--format", choices=ROW_FORMATS, default="table")
    parser.add_argument("--station", default="", metavar="ID", help="the station's name, if the file does not give it")
    parser.add_argument("--start", metavar="TIME", help="raw counter or ticc output: when its first pulse was")
    parser.add_argument("--pps-channel", choices=("A", "B"), help="raw ticc output: the pulse's channel (default A)")


def run(arguments: argparse.Namespace) -> int:
    if arguments.station and not STATION_ID.fullmatch(arguments.station):
        raise InputError(f"--station {STATION_ID_RULE}")
    if arguments.driver and not _is_recording(arguments.file):
        _decode_raw(arguments)
    else:
        _decode_recording(arguments)
    return 0


def _is_recording(path: str) -> bool:
    if path == "-":
        return False
    with open_bytes(path) as file:
        return file.seekable() and b'"recording"' in file.readline(200)


def _decode_recording(arguments: argparse.Namespace) -> None:
    if arguments.start or arguments.pps_channel:
        raise InputError("--start and --pps-channel are for raw output, with --driver: a recording holds both")
    with open_text(arguments.file) as (name, blocks):
        lines = chain.from_iterable(block.removesuffix("\n").split("\n") for block in blocks)
        replay = Replay(name, lines, arguments.station)
        triggers = replay.triggers()
        first = list(islice(triggers, 1))  # reads the header, which may name the station
        write_decoded(chain(first, triggers), arguments.format, sys.stdout, replay.station)
    for number in replay.cut_lines:
        say(f"{name}, line {number}: skipped, since it was cut short")
    for timing, is_blurred in zip(replay.timings, replay.blurred, strict=True):
        _summarise(timing, is_blurred)
    last = replay.timings[-1].status()
    if last.fault and not any(timing.status().counts.get("triggers") for timing in replay.timings):
        raise JobError(f"{name}: {last.fault}")


def _decode_raw(arguments: argparse.Namespace) -> None:
    """A capture is of an unknown year, so its dates stand as the device gave them."""
    first_pulse_s = _whole_second(arguments.start) if arguments.start else 0
    channel = arguments.pps_channel or "A"
    timing = Timing(arguments.driver, pps_channel=channel, earliest_s=None, first_pulse_s=first_pulse_s)
    if arguments.start and not timing.needs_gpsd:
        raise InputError(f"--start does not apply to {arguments.driver}, which names its own seconds")
    write_decoded(_raw_triggers(timing, arguments.file), arguments.format, sys.stdout, arguments.station)
    if timing.needs_gpsd and not arguments.start:
        say("times count from the first pulse, since this device does not name its seconds; --start gives them a date")
    _summarise(timing)


def _raw_triggers(timing: Timing, path: str) -> Iterator[Trigger]:
    with open_bytes(path) as file:
        for block in chain(iter(partial(file.read, _BLOCK_BYTES), b""), [b"\n"]):
            yield from timing.serial(0.0, block)
    yield from timing.flush()
    status = timing.status()
    if status.fault and not status.counts.get("triggers"):
        raise InputError(f"{path}: {status.fault}")
    if not status.counts.get("frames"):
        raise InputError(f"{path}: nothing in it is from a {timing.settings['driver']} device: check --driver")


def _whole_second(text: str) -> int:
    try:
        second, fraction_ns = divmod(parse_time(text), NS_PER_S)
    except ValueError as error:
        raise InputError(f"--start: {error}") from None
    if fraction_ns:
        raise InputError("--start must be a whole second, as a pulse is")
    return second


def _summarise(timing: Timing, is_blurred: bool = False) -> None:
    status = timing.status()
    say(f"{status.counts.get('triggers', 0)} triggers dated, {sum(status.dropped.values())} dropped")
    for label, text in _findings(status):
        say(f"  {label}: {text}")
    if position := timing.position:
        rough = f"near {position.lat:.1f}, {position.lon:.1f} (the recording is blurred)"
        exact = f"{position.lat:.6f}, {position.lon:.6f}"
        say(f"  position: {rough if is_blurred else exact}, sigma {position.sigma_m:.1f} m")


def _findings(status: TimingStatus) -> Iterator[tuple[str, str]]:
    seen = {key: count for key, count in status.counts.items() if key != "triggers"}
    for label, counts in (("dropped", status.dropped), ("seen", seen)):
        if counts:
            yield label, ", ".join(f"{key} {count}" for key, count in sorted(counts.items()))
    if status.jitter_ns is not None:
        yield "pulse jitter", f"{status.jitter_ns:.3g} ns"
    yield from status.details.items()
    for fault in filter(None, (status.fault, status.receiver_fault)):
        yield "fault", fault
