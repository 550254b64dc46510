"""The flags that describe the wave, shared by the commands that locate."""

import argparse
import sys
from collections.abc import Callable


def within(low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        value = float(text)
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"must be from {low:g} to {high:g}, not {text}")
        return value

    return number


def add_wave_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--speed", type=within(0.9, 1.1), default=1.0, metavar="F", help="the wave's speed over c (default 1)"
    )
    parser.add_argument(
        "--path-error",
        type=within(0, 1000),
        default=3.0,
        metavar="NS_PER_KM",
        help="the timing error that grows with the path (default 3)",
    )


def tell(message: str) -> None:
    print(f"sferic: {message}", file=sys.stderr, flush=True)
