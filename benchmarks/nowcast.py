"""The forecast's skill on a catalogue of real strokes, the fit of its constants, and its cost in central."""

import argparse
import tempfile
import time
from dataclasses import asdict, astuple
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from station_daemon.basics.arrays import Floats
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.forecast import Forecast
from station_daemon.formats.read.catalogues import read_strokes
from station_daemon.nowcast.cells import Patches
from station_daemon.nowcast.chance import AHEAD_MIN, MINUTE_NS, ChanceModel, outlook
from station_daemon.nowcast.nowcaster import by_minute, sources_of
from station_daemon.nowcast.sphere import carried, to_lat_lon, to_points
from station_daemon.records import Stroke

PLACES, EVERY_MIN, JUDGED_WITHIN_KM = 400, 7, 100


class Question(NamedTuple):
    """The places that have been free of lightning for half an hour at one time, and what then came."""

    patches: Patches
    places: Floats
    ring_km: Floats  # to the nearest stroke of the last ten minutes
    first_stroke_min: Floats  # infinite if none came


def questions(times_ns: NDArray[np.int64], points: Floats, radius_km: float, seed: int) -> list[Question]:
    rng = np.random.default_rng(seed)
    places = carried(points[rng.integers(len(points), size=PLACES)], rng.normal(0, 40, (PLACES, 2)), 60)
    asked = []
    for now_ns, patches in by_minute(times_ns, *to_lat_lon(points).T):
        if now_ns // MINUTE_NS % EVERY_MIN:
            continue
        ages_min = (now_ns - times_ns) / MINUTE_NS
        lately_km, ring_km = (
            KDTree(points[(ages_min > 0) & (ages_min <= m)]).query(places)[0] for m in (AHEAD_MIN, 10)
        )
        judged, coming = (
            (lately_km > radius_km) & (lately_km < JUDGED_WITHIN_KM),
            (ages_min <= 0) & (ages_min > -AHEAD_MIN),
        )
        hits = KDTree(points[coming]).query_ball_point(places[judged], radius_km)
        first_min = np.array([np.min(-ages_min[coming][hit], initial=np.inf) for hit in hits])
        asked.append(Question(patches, places[judged], ring_km[judged], first_min))
    return asked


def answers(asked: list[Question], radius_km: float, model: ChanceModel) -> Floats:
    """Rows of chance, forecast arrival, ring distance and true arrival."""
    rows = [
        [*outlook(sources_of(q.patches, model), q.places, np.full(len(q.places), radius_km), model), *q[2:]]
        for q in asked
    ]
    return np.concatenate(rows, axis=1, dtype=np.float64)


def report(name: str, asked: list[Question], radius_km: float, model: ChanceModel) -> None:
    chance, arrival_min, ring_km, first_min = answers(asked, radius_km, model)
    struck, bins = np.isfinite(first_min), np.minimum(ring_km / 2, 50).astype(int)
    ring_chance = (np.bincount(bins, struck) / np.maximum(np.bincount(bins), 1))[bins]
    skill = 1 - np.mean((chance - struck) ** 2) / np.mean((ring_chance - struck) ** 2)
    told = chance >= 0.3
    late_min = (arrival_min - first_min)[told & struck]
    print(
        f"{name}, {radius_km:g} km: skill {skill:.3f}; forecast {chance.mean():.1%}, came {struck.mean():.1%}; "
        f"approaching before {told[struck].mean():.0%} of strokes and right {struck[told].mean():.0%} of the time; "
        f"arrival off by {np.median(np.abs(late_min)):.1f} min, bias {np.median(late_min):+.1f}"
    )


def fitted(asked: list[Question]) -> ChanceModel:
    def misses(logs: Floats) -> Floats:
        chance, *_, first_min = answers(asked, 16, ChanceModel(*np.exp(logs)))
        return np.asarray(chance - np.isfinite(first_min), np.float64)

    return ChanceModel(*np.exp(least_squares(misses, np.log(astuple(ChanceModel())), max_nfev=5).x).round(2).tolist())


def skill(path: Path, fit: bool) -> None:
    strokes = read_strokes(path)
    times_ns, still = strokes["time_ns"], to_points(strokes["lat"], strokes["lon"])
    windy = carried(still, np.array([35.0, 28.0]), (times_ns - np.median(times_ns))[:, None] / MINUTE_NS)
    days = {"as it was": still, "carried at 45 km/h": windy}
    for radius_km in () if fit else (8, 16, 32):
        for name, points in days.items():
            report(name, questions(times_ns, points, radius_km, seed=1), radius_km, ChanceModel())
    if fit:
        asked = [questions(times_ns, points, 16, seed=0) for points in days.values()]
        print("fitted on the whole:", asdict(fitted([question for day in asked for question in day])))
        half = int(np.searchsorted(sizes := np.cumsum([len(q.places) for q in asked[0]]), sizes[-1] / 2))
        model = fitted([question for day in asked for question in day[:half]])
        for name, day in zip(days, asked, strict=True):
            report(f"fitted on the first half, judged on the second, {name}", day[half:], 16, model)


def cost(minutes: int = 32, measured_min: int = 4, cells: int = 300, per_s: int = 200, places: int = 150) -> None:
    """Cells all over the planet, with a place beside every second one."""
    rng, first_s, spent_s = np.random.default_rng(1), 1_783_000_020, []
    homes = carried(rng.normal(size=(cells, 3)), np.zeros(2), 0)
    beside = to_lat_lon(carried(homes[:places], np.array([40.0, 0.0]), 60)).tolist()
    configs = [PlaceConfig(name=f"p{number}", lat=lat, lon=lon) for number, (lat, lon) in enumerate(beside)]
    with tempfile.TemporaryDirectory() as folder, Archive(Path(folder), durable=False) as archive:
        forecast = Forecast(archive)
        for second in range(60 * minutes):
            centres = carried(homes[rng.integers(cells, size=per_s)], np.array([40.0, 10.0]), second / 60)
            spots, window = to_lat_lon(carried(centres, rng.normal(0, 8, (per_s, 2)), 60)).tolist(), first_s + second
            strokes = [
                Stroke(f"{window}-{k}", window * NS_PER_S + k, lat, lon, 8, 500, 200, 0, 5, flash=f"{window}-{k}")
                for k, (lat, lon) in enumerate(spots)
            ]
            with archive.transaction():
                archive.put_window(window, strokes, per_s)
            began_s = time.process_time()
            if second >= 60 * (minutes - 2 * measured_min):
                forecast.changed(strokes)
                forecast.step(second, (window + 1) * NS_PER_S, configs)
            spent_s.append(time.process_time() - began_s)
        tracked = len(archive.note("forecast")["cells"])
    steady_s = spent_s[-60 * measured_min :]
    print(
        f"{per_s} strokes a second, {places} places, {tracked} cells: {np.mean(steady_s):.1%} of a core; "
        f"the longest step {max(steady_s):.2f} s, or {max(spent_s):.2f} s after a restart"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("strokes", type=Path, nargs="?", help="a catalogue; without one, the cost is measured")
    parser.add_argument("--fit", action="store_true", help="fit the model's constants to the catalogue")
    arguments = parser.parse_args()
    skill(arguments.strokes, arguments.fit) if arguments.strokes else cost()


if __name__ == "__main__":
    main()
