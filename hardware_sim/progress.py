"""How far a run has come, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_LAYOUT = "{bar} {n:,} of {total:,} s{postfix}"


def say(words: str) -> None:
    tqdm.write(words, file=sys.stderr)


@contextmanager
def progress_bar(seconds: int) -> Iterator[Callable[[int, int, int], None]]:
    """Gives a function that moves the bar on. Only a terminal gets one, so that a log stays a few plain lines."""
    with tqdm(total=seconds, bar_format=_LAYOUT, leave=False, disable=None, miniters=0) as bar:

        def show(run_s: int, strokes: int, located: int) -> None:
            bar.set_postfix_str(f"{strokes:,} strokes, {located:,} located", refresh=False)
            bar.update(min(max(run_s, 0), seconds) - bar.n)

        yield show
