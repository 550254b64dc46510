"""Puts triggers in time order, in bounded memory, by way of a temporary file."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np

from station_daemon.records import TRIGGER_DTYPE, Triggers, join_triggers

_RUN_TRIGGERS = 500_000
_FEWEST_READ = 1000
_IN_MEMORY_BYTES = 1 << 24


@dataclass
class _Run:
    """A stretch of the file that is in order, counted in triggers."""

    start: int
    end: int
    last_ns: int


def _sorted(parts: list[Triggers]) -> Triggers:
    triggers = join_triggers(parts)
    time_ns = triggers["time_ns"]
    return triggers if np.all(time_ns[:-1] <= time_ns[1:]) else triggers.take(np.argsort(time_ns, kind="stable"))


def _sorted_chunks(batches: Iterable[Triggers]) -> Iterator[Triggers]:
    parts, count = [], 0
    for batch in batches:
        parts.append(batch)
        count += len(batch)
        if count >= _RUN_TRIGGERS:
            yield _sorted(parts)
            parts, count = [], 0
    if count:
        yield _sorted(parts)


def _read(file: IO[bytes], run: _Run, most: int) -> Triggers:
    count = min(most, run.end - run.start)
    file.seek(run.start * TRIGGER_DTYPE.itemsize)
    run.start += count
    return np.frombuffer(file.read(count * TRIGGER_DTYPE.itemsize), TRIGGER_DTYPE)


@dataclass
class _Ordered:
    file: IO[bytes]
    runs: list[_Run]

    def __iter__(self) -> Iterator[Triggers]:
        share = max(_RUN_TRIGGERS // max(len(self.runs), 1), _FEWEST_READ)
        heads = [(run, _read(self.file, run, share)) for run in map(replace, self.runs)]
        while heads:
            safe_ns = min(head["time_ns"][-1] for _, head in heads)
            cuts = [int(np.searchsorted(head["time_ns"], safe_ns, "right")) for _, head in heads]
            yield _sorted([head[:cut] for (_, head), cut in zip(heads, cuts, strict=True)])
            heads = [
                (run, head[cut:] if cut < len(head) else _read(self.file, run, share))
                for (run, head), cut in zip(heads, cuts, strict=True)
                if cut < len(head) or run.start < run.end
            ]


@contextmanager
def in_time_order(batches: Iterable[Triggers]) -> Iterator[tuple[int, Iterable[Triggers]]]:
    """Reads everything first, so that bad input is refused before any result. Gives the count and the triggers.

    They can be gone through more than once.
    """
    with SpooledTemporaryFile(_IN_MEMORY_BYTES) as file:
        runs: list[_Run] = []
        total = 0
        for chunk in _sorted_chunks(batches):
            if not runs or chunk["time_ns"][0] < runs[-1].last_ns:
                runs.append(_Run(total, total, 0))
            total += len(chunk)
            runs[-1].end, runs[-1].last_ns = total, int(chunk["time_ns"][-1])
            file.write(chunk.tobytes())
        yield total, _Ordered(file, runs)
