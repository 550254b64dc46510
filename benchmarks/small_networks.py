"""Two figures of the locator's model, on the small networks and the modelled Earth of the referees.

probability: the share of strokes that are real, in each bin of `probability`. A constant fills one bin, and fails.
    Strokes far outside are shown and not judged: their ellipses are so large that almost any far stroke matches them.
rules: what each rule of `locate/tuning.py` buys, by switching it off. Hubei joins in where `--real` names its referee.
"""

import argparse
import importlib
import pickle
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from station_daemon.formats.read.inputs import read_sites, read_triggers
from station_daemon.locate.stream import locate_stream
from station_daemon.locate.tuning import DEFAULT_TUNING, Tuning, tunables
from station_daemon.records import Stroke, join_triggers

sys.path.insert(0, str(Path(__file__).parent / "referee"))
earth, small = importlib.import_module("earth"), importlib.import_module("small")

BINS = (0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.0)
MOST_OFF, FEWEST_IN_A_BIN = 0.15, 30
OUTSIDE_KM = 200  # beyond the storms, as the referee counts ghosts


def recorded(folder: Path) -> Path:
    """A referee's network, named FAMILY-SEED-NUMBER or earth-SEED-NAME, with its triggers decoded."""
    family, seed, name = folder.name.split("-")
    if (folder / "triggers.csv").exists():
        return folder
    if family != "earth":
        small.run(family, int(seed), int(name), folder.parent, ["sferic"])
        return folder
    sites, stations, truth = earth.make(earth.SCENARIOS[name], int(seed))
    earth.write(earth.SCENARIOS[name], sites, stations, truth, folder)
    (folder / "truth.pickle").write_bytes(pickle.dumps((earth.SCENARIOS[name], truth)))
    earth.locate(folder, ["sferic"])
    return folder


def _row(stroke: Stroke) -> dict[str, Any]:
    """As the referees read it."""
    row = {name: getattr(stroke, name) for name in Stroke.__slots__} | {"ambiguous": str(stroke.ambiguous).lower()}
    return row | {f"alt_{name}": value for name, value in (stroke.alt._asdict() if stroke.alt else {}).items()}


def located(folder: Path, tuning: Tuning, bare: bool = False) -> list[dict[str, Any]]:
    sites = read_sites(str(folder / "stations.csv"))
    triggers = join_triggers(list(read_triggers([str(folder / "triggers.csv")], sites)))
    if bare:
        triggers["time_ns"] = triggers["edge_ns"]
        for name in ("pick_sigma_ns", "amplitude", "rise_ns", "width_ns"):
            triggers[name] = np.nan
    batches = [triggers[np.argsort(triggers["time_ns"], kind="stable")]]
    return list(map(_row, locate_stream(batches, sites, calibrate=True, tuning=tuning)))


def verdicts(folder: Path, bare: bool) -> list[tuple[float, bool, bool]]:
    """Each stroke's probability, whether it is real and in its place, and whether it is far outside the network."""
    scenario, (discharges, *_) = pickle.loads((folder / "truth.pickle").read_bytes())
    times_s, taken, found = np.array([d.time_s for d in discharges]), np.zeros(len(discharges), bool), []
    for row in sorted(located(folder, Tuning(min_probability=BINS[0]), bare), key=lambda row: -row["probability"]):
        if hit := earth.match(discharges, times_s, row, taken):
            taken[hit[0]] = True
        away_km = earth.paths(scenario.centre, np.array([[row["lat"], row["lon"]]]))[0][0] / 1e3
        found.append((row["probability"], bool(hit), away_km > scenario.storms_km + OUTSIDE_KM))
    return found


def reliability(found: list[tuple[float, bool]]) -> Iterator[tuple[str, bool]]:
    probability, real = np.array(found).T
    for k in range(len(BINS) - 1):
        inside = (BINS[k] < probability) & (probability <= BINS[k + 1])
        said, true = (float(np.sum(values[inside])) / max(inside.sum(), 1) for values in (probability, real))
        holds = inside.sum() >= FEWEST_IN_A_BIN and abs(said - true) <= MOST_OFF
        yield f"{BINS[k]:.2f} to {BINS[k + 1]:.2f}: {inside.sum():6} strokes, given {said:.3f}, real {true:.3f}", holds


def scored(tuning: Tuning, folder: Path, bare: bool) -> Any:
    scenario, truth = pickle.loads((folder / "truth.pickle").read_bytes())
    rows = located(folder, tuning, bare)
    if folder.name.startswith("earth"):
        return {name: value for name, value, _ in earth.score(scenario, truth, rows)}
    return small.tally(replace(scenario, bare=scenario.stations) if bare else scenario, small.Truth(*truth), rows)


def on_real_lightning(tuning: Tuning, referee: Path) -> str:
    sys.path.append(str(referee.parent))
    real = importlib.import_module("real")
    rows = located(real.DATA / "hubei", tuning)
    for row in rows:
        row["ambiguous"] = row["ambiguous"] == "true"
        row["picks"] = [{"station": p.station, "time": str(np.datetime64(p.time_ns, "ns"))} for p in row["picks"]]
    hubei = {
        name: value
        for name, value, _ in real.against_operator(real.DATA / "hubei", real.by_event(real.DATA / "hubei", rows))
    }
    wuhan = len(located(real.DATA / "wuhan", tuning))
    return f"{hubei['found_of_all']:.1%}, {hubei['wild']}, {hubei['twice']}, {hubei['operator_in_99%']:.0%} | {wuhan} |"


def rules(
    workers: ProcessPoolExecutor, networks: list[Path], earths: list[Path], real: Path | None, names: list[str]
) -> None:
    print("Small networks: found, ghosts an hour, median metres, beyond the 99% ellipse. Earth: found, ghosts, beyond.")
    print("Hubei: found, wild, twice, the operator's place within the 99% ellipse. Wuhan: strokes.")
    print("| Off | Small | Three, bare | Earth | Hubei | Wuhan |")
    offs = {
        name: tunable.off
        for name, tunable in tunables().items()
        if tunable.off is not None and name in (names or [name])
    }
    groups = (networks, False), ([folder for folder in networks if "three" in folder.name], True), (earths, False)
    for name, tuning in [
        ("nothing", DEFAULT_TUNING),
        *((n, replace(DEFAULT_TUNING, **{n: off})) for n, off in offs.items()),
    ]:
        jobs = [workers.map(partial(scored, tuning, bare=bare), folders) for folders, bare in groups]
        last = on_real_lightning(tuning, real) if real else ""
        (*families, scores), cells = map(list, jobs), []
        for tallies in families:
            ghosts = [count for tally in tallies for count in tally["ghosts_per_hour"] + tally["bare_ghosts_per_hour"]]
            found, beyond = (
                np.concatenate([tally[key] for tally in tallies]).mean() for key in ("strokes", "beyond_99%")
            )
            median_m = np.median(np.concatenate([tally["median_m"] for tally in tallies]))
            cells.append(f"{found:.1%}, {np.mean(ghosts):.1f}, {median_m:.0f}, {beyond:.1%}")
        found, ghosts, beyond = (
            np.mean([score[key] for score in scores]) for key in ("recall", "ghosts", "beyond_99%")
        )
        cells.append(f"{found:.1%}, {ghosts:.2%}, {beyond:.1%}")
        print(f"| `{name}` |", " | ".join(cells), "|", last, flush=True)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("figure", choices=["probability", "rules"])
    parser.add_argument("rules", nargs="*", help="only these")
    parser.add_argument("--seeds", type=int, nargs="+", default=[3])
    parser.add_argument("--networks", type=int, default=16, help="of each family and seed")
    parser.add_argument("--earth", nargs="+", default=["mixed", "paper"], help="networks of earth.py")
    parser.add_argument("--keep", type=Path, help="store the networks here, and reuse them")
    parser.add_argument("--real", type=Path, help="the path of real.py")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as workers:

        def folders(family: str, names: Any) -> list[Path]:
            paths = [
                Path(arguments.keep or scratch, f"{family}-{seed}-{name}") for seed in arguments.seeds for name in names
            ]
            return list(workers.map(recorded, paths))

        networks = folders("three", range(arguments.networks)) + folders("few", range(arguments.networks))
        if arguments.figure == "rules":
            rules(workers, networks, folders("earth", arguments.earth), arguments.real, arguments.rules)
            return True
        found = {
            bare: [v for each in workers.map(partial(verdicts, bare=bare), networks) for v in each]
            for bare in (False, True)
        }
    results = []
    for bare, outside in product(found, (False, True)):
        print("Without any waveforms," if bare else "As drawn,", "far outside" if outside else "in or near the network")
        for line, holds in reliability([(said, real) for said, real, where in found[bare] if where == outside]):
            results.append(holds or outside)
            print(" ", line, "" if results[-1] else "(SHORT)")
    return all(results)


if __name__ == "__main__":
    sys.exit(not main())
