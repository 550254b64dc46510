"""The flags that describe the wave, shared by the commands that locate."""

import argparse
import sys
from collections.abc import Callable

from station_daemon.formats.read.inputs import Wave
from station_daemon.locate import propagation

_USUAL = propagation.DEFAULT_SPEED, propagation.DEFAULT_PATH_ERROR_NS_PER_KM


def chosen_wave(speed: float | None, path_error_ns_per_km: float | None, saved: Wave | None) -> Wave:
    """What is given, or else what was saved with the stations' delays, which hold only together with it."""
    usual = saved or _USUAL
    return speed or usual[0], usual[1] if path_error_ns_per_km is None else path_error_ns_per_km


def within(low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        value = float(text)
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"must be from {low:g} to {high:g}, not {text}")
        return value

    return number


def add_path_error_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--path-error",
        type=within(*propagation.PATH_ERROR_LIMITS_NS_PER_KM),
        metavar="NS_PER_KM",
        help=f"the timing error that grows with the path (default: the file's, or {_USUAL[1]:g})",
    )


def add_wave_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--speed",
        type=within(*propagation.SPEED_LIMITS),
        metavar="F",
        help=f"the ground wave's speed over c (default: the file's, or {_USUAL[0]:g})",
    )
    add_path_error_argument(parser)


def tell(message: str) -> None:
    print(f"sferic: {message}", file=sys.stderr, flush=True)
