"""The forecast's skill on catalogues of real strokes, and its cost in central."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from station_daemon.basics.arrays import Floats
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.writer import Archive
from station_daemon.central.config.places import PlaceConfig
from station_daemon.central.places.forecast import Forecast
from station_daemon.formats.read.catalogues import read_strokes
from station_daemon.nowcast.chance import AHEAD_MIN, MINUTE_NS, outlook
from station_daemon.nowcast.nowcaster import by_minute
from station_daemon.nowcast.record import RING_MIN, Record
from station_daemon.nowcast.sphere import carried, to_lat_lon, to_points
from station_daemon.records import Stroke

PLACES, EVERY_MIN, JUDGED_WITHIN_KM = 400, 4, 100


def cases(times_ns: NDArray[np.int64], points: Floats, radius_km: float) -> Floats:
    """Rows of chance, forecast arrival, ring distance and true arrival, which is infinite if no stroke came.

    A case is a place that has been free of lightning for half an hour. The places are not the forecast's own probes.
    """
    rng, found = np.random.default_rng(1), []
    places = carried(points[rng.integers(len(points), size=PLACES)], rng.normal(0, 40, (PLACES, 2)), 60)
    for now_ns, nowcast in by_minute(times_ns, *to_lat_lon(points).T):
        if now_ns // MINUTE_NS % EVERY_MIN or now_ns > times_ns.max():
            continue
        ages_min = (now_ns - times_ns) / MINUTE_NS
        lately_km, ring_km = (
            KDTree(points[(ages_min > 0) & (ages_min <= m)]).query(places)[0] for m in (AHEAD_MIN, RING_MIN)
        )
        judged = (lately_km > radius_km) & (lately_km < JUDGED_WITHIN_KM)
        coming = (ages_min <= 0) & (ages_min > -AHEAD_MIN)
        hits = KDTree(points[coming]).query_ball_point(places[judged], radius_km)
        first_min = [np.min(-ages_min[coming][hit], initial=np.inf) for hit in hits]
        forecast = outlook(nowcast.sources, places[judged], np.full(judged.sum(), radius_km), nowcast.model)
        found.append([forecast.chance, forecast.arrival_min, ring_km[judged], first_min])
    return np.concatenate(found, axis=1, dtype=np.float64)


def report(name: str, found: Floats) -> Record:
    chance, arrival_min, ring_km, first_min = found
    struck, told = np.isfinite(first_min), chance >= 0.3
    record, late_min = Record().adding(name, chance, ring_km, struck), (arrival_min - first_min)[told & struck]
    print(
        f"{name}: skill {record.summary()['skill']}; forecast {chance.mean():.1%}, came {struck.mean():.1%}; "
        f"approaching before {told[struck].mean():.0%} of strokes and right {struck[told].mean():.0%} of the time; "
        f"arrival off by {np.median(np.abs(late_min)):.1f} min, bias {np.median(late_min):+.1f}"
    )
    return record


def skill(paths: list[Path], radius_km: float, wind_km_h: float) -> None:
    days = []
    for path in paths:
        strokes = read_strokes(path)
        times_ns, points = strokes["time_ns"], to_points(strokes["lat"], strokes["lon"])
        minutes = (times_ns - np.median(times_ns))[:, None] / MINUTE_NS
        days.append(cases(times_ns, carried(points, wind_km_h * np.array([0.8, 0.6]), minutes), radius_km))
        report(path.stem, days[-1])
    print(*report("together", np.concatenate(days, axis=1)).summary()["bands"], sep="\n")


def cost(cells: int, minutes: int = 36, measured_min: int = 3, per_s: int = 200, places: int = 150) -> None:
    """Cells all over the planet, with a place beside every second one."""
    rng, first_s, spent_s = np.random.default_rng(1), 1_783_000_020, []
    homes = carried(rng.normal(size=(cells, 3)), np.zeros(2), 0)
    beside = to_lat_lon(carried(homes[:places], np.array([40.0, 0.0]), 60)).tolist()
    configs = [PlaceConfig(name=f"p{number}", lat=lat, lon=lon) for number, (lat, lon) in enumerate(beside)]
    with tempfile.TemporaryDirectory() as folder, Archive(Path(folder), durable=False) as archive:
        forecast = Forecast(archive)
        globe = {"south": -90, "west": -180, "lat_step": 180, "lon_step": 360, "rows": 2, "columns": 2}
        with archive.transaction():
            archive.put_note("visibility", {"area": globe | {"percent": [100] * 4}, "enough_percent": 40})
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
            forecast.changed(strokes)
            if second >= 60 * (minutes - measured_min) or second % 60 == 0:  # enough for it to have probes to judge
                forecast.step(second, (window + 1) * NS_PER_S, configs)
            spent_s.append(time.process_time() - began_s)
        tracked = len(archive.note("forecast")["cells"])
    steady_s = spent_s[-60 * measured_min :]
    print(
        f"{per_s} strokes a second, {places} places, {tracked} cells: {np.mean(steady_s):.1%} of a core; "
        f"the longest step {max(spent_s):.2f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("strokes", type=Path, nargs="*", help="catalogues; without one, the cost is measured")
    parser.add_argument("--radius-km", type=float, default=16)
    parser.add_argument("--wind-km-h", type=float, default=0, help="carry the storms along at this speed")
    parser.add_argument("--cells", type=int, default=300, help="how many storms share the strokes, for the cost")
    arguments = parser.parse_args()
    skill(arguments.strokes, arguments.radius_km, arguments.wind_km_h) if arguments.strokes else cost(arguments.cells)


if __name__ == "__main__":
    main()
