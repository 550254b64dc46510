"""`sferic export`: strokes, flashes, triggers, stations or a backup from the archive, also while central runs."""

import argparse
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

from station_daemon.basics.config import load
from station_daemon.basics.errors import InputError
from station_daemon.basics.utc import format_time, parse_time
from station_daemon.central.archive.copies import back_up
from station_daemon.central.archive.database import FILE_NAME
from station_daemon.central.archive.reader import EARLIEST_NS, LATEST_NS, ArchiveReader
from station_daemon.central.config.central import CentralConfig
from station_daemon.formats.write.outputs import FORMATS, flashes_text, strokes_text, write_sites, write_triggers
from station_daemon.formats.write.rows import write_rows

_LOCATE_OPTIONS = "--speed {speed:.7g} --path-error {path_error_ns_per_km:.4g}"


def _time(text: str) -> int:
    try:
        return max(EARLIEST_NS, parse_time(text))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", type=Path, required=True, metavar="FILE", help="central's TOML file")
    add("--from", dest="start_ns", type=_time, default=EARLIEST_NS, metavar="TIME", help="ISO 8601; UTC by default")
    add("--to", dest="end_ns", type=_time, default=LATEST_NS, metavar="TIME", help="up to, and not including")
    add("--format", choices=FORMATS, default="table", help="default: table")
    instead = parser.add_mutually_exclusive_group().add_argument
    instead("--flashes", action="store_true", help="flashes in place of strokes")
    instead("--triggers", action="store_true", help="raw triggers; as CSV, a triggers file for `sferic locate`")
    instead("--stations", action="store_true", help="stations with their learnt delays; as CSV, a stations file")
    instead("--set-aside", action="store_true", help="batches that central acknowledged but could not use")
    instead("--backup", type=Path, metavar="FILE", help="copy the whole archive to this new file")


def _export_triggers(reader: ArchiveReader, start_ns: int, end_ns: int, format: str) -> None:
    if start_ns < (expired_ns := reader.restored("expired", int) or EARLIEST_NS):
        print(f"sferic: triggers before {format_time(expired_ns)} are past keep_triggers_days", file=sys.stderr)
    sites = reader.sites()
    # A station that joins during the export is not among these sites.
    batches = (batch[batch["station"] < len(sites)] for batch in reader.triggers(start_ns, end_ns))
    write_triggers(batches, sites, format, sys.stdout)


def _export_stations(reader: ArchiveReader, format: str) -> None:
    write_sites(reader.sites(), format, sys.stdout)
    if options := reader.restored("calibration", _LOCATE_OPTIONS.format_map):
        print(f"sferic: to locate as central does, add {options}", file=sys.stderr)


def _export_aside(reader: ArchiveReader, start_ns: int, end_ns: int, format: str) -> None:
    rows = (
        (format_time(arrived_ns), station, cause, payload.decode(errors="replace"))
        for arrived_ns, station, cause, payload in reader.kept_aside()
        if start_ns <= arrived_ns < end_ns
    )
    write_rows(("arrived", "station", "cause", "payload"), rows, format, sys.stdout)


def _back_up(archive: Path, target: Path) -> None:
    """`kill` and a closed terminal unwind it as Ctrl-C does, so that it tidies up."""
    with ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:  # which it is not under nohup
                stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        try:
            back_up(archive, target)
        except KeyboardInterrupt:
            if not target.exists():
                print(f"sferic: the backup was stopped, so there is no {target}", file=sys.stderr)
            raise


def run(arguments: argparse.Namespace) -> int:
    state_dir = load(arguments.config, CentralConfig).central.state_dir
    span, format = (arguments.start_ns, arguments.end_ns), arguments.format
    if span[0] >= span[1]:
        raise InputError("--to must be later than --from")
    if arguments.backup:
        if span != (EARLIEST_NS, LATEST_NS) or format != "table":
            raise InputError("--backup copies the whole archive as it is, so it takes no --from, --to or --format")
        _back_up(state_dir / FILE_NAME, arguments.backup)
        return 0
    with ArchiveReader(state_dir) as reader:
        if arguments.flashes:
            sys.stdout.writelines(flashes_text(reader.flashes(*span), format))
        elif arguments.triggers:
            _export_triggers(reader, *span, format)
        elif arguments.stations:
            _export_stations(reader, format)
        elif arguments.set_aside:
            _export_aside(reader, *span, format)
        else:
            sys.stdout.writelines(strokes_text(reader.columns(*span, picks=format == "jsonl"), format))
        if reader.damaged:
            print(f"sferic: damaged rows of the archive that are left out: {len(reader.damaged)}", file=sys.stderr)
    return 0
