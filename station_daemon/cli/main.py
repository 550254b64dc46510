"""The `sferic` command. Each subcommand is a module, imported only when it is called."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

from station_daemon.basics.errors import InputError, JobError

COMMANDS = {
    "station": "run a station's daemon",
    "central": "subscribe, locate, store, publish and serve the map",
    "solve": "explain one event: its solvability and every solution",
    "locate": "find the strokes in a file of triggers",
    "decode": "date the triggers in a recording or in a device's raw output",
    "export": "write strokes, flashes or triggers from the archive",
    "doctor": "check a station or a central, and say how to mend what fails",
    "tune": "show a station's trigger rate and waveforms, and say which way to turn its threshold",
    "setup": "set up a server or a station: config, certificates and systemd unit",
    "invite": "make a station's login, and write the file that sets it up",
    "retire": "shut a station out and take it off the map; its data stays",
    "nowcast": "replay the forecast for some places over a file of strokes",
    "notify": "send a test message to each of central's recipients",
    "plan": "map the accuracy that a layout of stations would give",
}

_EXTRA_OF_MODULE = {
    **dict.fromkeys(
        "apprise contourpy matplotlib numba openpyxl orjson prometheus_client starlette uvicorn xstatic".split(),  # noqa: SIM905
        "central",
    ),
    "cryptography": "central",
    **dict.fromkeys(["amqtt", "pyproj", "tqdm"], "sim"),
}


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version  # slow to import

        print(parser.prog, version("sferic"))
        parser.exit()


def _import_quickly(name: str) -> ModuleType:
    """Importing makes many objects and no garbage, so looking for some only slows the start."""
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _run(program: str, package: str, commands: Mapping[str, str], words: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(prog=program)
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, job in commands.items():
        subparser = subparsers.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.")
        if words and words[0] == name:
            module = _import_quickly(f"{package}.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    arguments = parser.parse_args(words)
    status: int = arguments.run(arguments)
    sys.stdout.flush()
    return status


def dispatch(
    program: str, package: str, commands: Mapping[str, str], argv: Sequence[str] | None, extra: str | None = None
) -> int:
    """Run the module of `package` that the first word names, and turn expected failures into exit codes."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small, and idle threads spin
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        return _run(program, package, commands, sys.argv[1:] if argv is None else argv)
    except InputError as error:
        message, status = str(error), 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        return 0
    except (JobError, OSError) as error:
        message, status = str(error), 1
    except ModuleNotFoundError as error:
        needed = _EXTRA_OF_MODULE.get((error.name or "").partition(".")[0])
        if needed is None:
            raise
        wanted = f"sferic[{extra or needed}]"
        cure = f"run `pipx install --force '{wanted} @ git+REPOSITORY'` as docs/install.md shows"
        message, status = f"this command needs {wanted}: {cure}", 1
    except KeyboardInterrupt:
        return 130
    print(f"{program}: {message}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    return dispatch("sferic", "station_daemon.cli", COMMANDS, argv)
