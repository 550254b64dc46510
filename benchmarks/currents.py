"""How well a real network's stations agree on each stroke's peak current. It cannot show that they are right.

Gains are learnt from every second stroke and tried on the others. Two halves of the network, which share no station,
each learn by themselves. The baseline takes every gain as equal and the field as falling with 1 / range.
A station that states no sign is taken not to invert.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import sferic
from hardware_sim.geodesy import Floats, distances_m
from station_daemon.formats.read.inputs import read_sites
from station_daemon.locate.source import SourceMeter
from station_daemon.records import Site, Stroke, Triggers, new_triggers

FEWEST_PICKS = 4
STROKES_A_WINDOW = 20


class GroundPicks(NamedTuple):
    """Ground-wave picks, and the stroke and place that each belongs to."""

    stroke: NDArray[np.intp]
    places: Floats
    triggers: Triggers

    def select(self, keep: NDArray[np.bool_] | NDArray[np.intp]) -> "GroundPicks":
        return GroundPicks._make(column[keep] for column in self)


def picks_of(strokes: Sequence[Stroke], sites: list[Site]) -> GroundPicks:
    numbers = {site.station: number for number, site in enumerate(sites)}
    rows = [
        (k, stroke.lat, stroke.lon, numbers[pick.station], pick.amplitude)
        for k, stroke in enumerate(strokes)
        for pick in stroke.picks
        if pick.amplitude and pick.phase == "ground"
    ]
    table = np.array(rows).reshape(-1, 5)
    return GroundPicks(
        table[:, 0].astype(np.intp), table[:, 1:3], new_triggers(len(rows), station=table[:, 3], amplitude=table[:, 4])
    )


def measured_ka(meter: SourceMeter, window: int, heard: GroundPicks, count: int) -> Floats:
    places = np.zeros((count, 2))
    places[heard.stroke] = heard.places
    sources = meter.measure(window, places[:, 0], places[:, 1], heard.stroke, heard.triggers)
    return np.array([source.peak_current_ka for source in sources], float)


def taught(sites: list[Site], heard: GroundPicks) -> SourceMeter:
    meter, windows = SourceMeter(), heard.stroke // STROKES_A_WINDOW
    meter.follow(sites)
    for window in np.unique(windows).tolist():
        measured_ka(meter, window, heard.select(windows == window), (window + 1) * STROKES_A_WINDOW)
        meter.advance(window)
    meter.conclude()
    return meter


def by_range_alone(sites: list[Site], heard: GroundPicks, count: int) -> Floats:
    homes = np.array([(site.lat, site.lon) for site in sites])[heard.triggers["station"]]
    strength = heard.triggers["amplitude"] * distances_m(heard.places, homes)
    with np.errstate(invalid="ignore"):
        log_size = np.bincount(heard.stroke, np.log(np.abs(strength)), count) / np.bincount(heard.stroke, None, count)
    return np.asarray(np.exp(log_size) * np.sign(np.bincount(heard.stroke, np.sign(strength), count)))


def compare(title: str, learnt: Floats, baseline: Floats) -> None:
    """Both are ratios of two estimates. A common scale is taken out, since shared strokes cannot show it."""
    both = np.isfinite(learnt * baseline)
    print(f"{title}: {both.sum():,} of {np.isfinite(baseline).sum():,} have both currents")
    for name, ratios in (("learnt", learnt[both]), ("range alone", baseline[both])):
        logs = np.log(np.abs(ratios))
        median, most = np.expm1(np.quantile(np.abs(logs - np.median(logs)), [0.5, 0.9]))
        print(f"  {name:<12} differ by {median:.1%} (median), {most:.1%} (90%); same sign {np.mean(ratios > 0):.1%}")


def one_against_the_rest(sites: list[Site], lessons: GroundPicks, trial: GroundPicks) -> None:
    count, meter = len(trial.stroke), taught(sites, lessons)
    left_out, other = np.nonzero((trial.stroke[:, None] == trial.stroke) & ~np.eye(count, dtype=bool))
    one, rest = trial._replace(stroke=np.arange(count)), trial.select(other)._replace(stroke=left_out)
    learnt = measured_ka(meter, 0, one, count) / measured_ka(meter, 0, rest, count)  # an old window teaches nothing
    with np.errstate(divide="ignore"):
        compare(
            "One pick against the rest", learnt, by_range_alone(sites, one, count) / by_range_alone(sites, rest, count)
        )
    gains = [antenna.gain for antenna in meter.antennas() if antenna.gain]
    low, high = np.quantile(np.abs(gains), [0.1, 0.9])
    print(f"  {len(gains)} gains, 80% of them from {low:.2f} to {high:.2f}; {sum(gain < 0 for gain in gains)} invert")


def half_against_half(sites: list[Site], lessons: GroundPicks, trial: GroundPicks) -> None:
    count, half_of = trial.stroke.max() + 1, np.argsort(np.argsort([site.lat for site in sites])) % 2
    learnt, baseline = [], []
    for half in (0, 1):
        own_lessons, own = (part.select(half_of[part.triggers["station"]] == half) for part in (lessons, trial))
        learnt.append(measured_ka(taught(sites, own_lessons), 0, own, count))
        baseline.append(by_range_alone(sites, own, count))
    with np.errstate(divide="ignore"):
        compare("Half against half", learnt[0] / learnt[1], baseline[0] / baseline[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="with stations.csv, and triggers.csv with signed amplitudes")
    folder = parser.parse_args().folder
    sites = [replace(site, sign=site.sign or 1) for site in read_sites(folder / "stations.csv")]
    located = sferic.locate_files(sites, folder / "triggers.csv", calibrate=True)
    strokes = [stroke for stroke in located if stroke.stations >= FEWEST_PICKS and not stroke.ambiguous]
    currents_ka = np.array([stroke.peak_current_ka for stroke in located if stroke.peak_current_ka])
    if not len(currents_ka):
        raise SystemExit(f"{folder}: no stroke has a current")
    print(f"{len(located):,} strokes, {len(currents_ka):,} with a current, {np.mean(currents_ka < 0):.1%} negative")
    lessons, trial = picks_of(strokes[::2], sites), picks_of(strokes[1::2], sites)
    one_against_the_rest(sites, lessons, trial)
    half_against_half(sites, lessons, trial)


if __name__ == "__main__":
    main()
