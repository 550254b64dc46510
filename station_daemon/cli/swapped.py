"""Refuses stations whose latitudes and longitudes fit the times only when they are swapped."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from station_daemon.basics.errors import InputError
from station_daemon.basics.geodesy import distance_bearing
from station_daemon.basics.utc import NS_PER_S
from station_daemon.locate.solve import Event
from station_daemon.locate.stream import Summary, locate_stream
from station_daemon.records import FEWEST_STATIONS, LIGHT_M_PER_NS, Site, Triggers, join_triggers

_CAUSE = (
    "the times fit only with the stations' latitudes and longitudes swapped; check the order of those columns. "
    "If it is right, a station's time is off: give its delay_ns, or a larger sigma_ns"
)
_SAMPLE_TRIGGERS, _FEWEST_TRIGGERS = 400, 50
_CHANCE_TRIALS = 4
_CHATTER_PER_S = 1000  # past which the locator leaves a station out
# Generous errors, or unknown delays could make the true layout fit worse than the other does by chance.
_SIGMA_NS, _SPEED = 3000.0, 0.9985
_LEAD, _TRIGGERS_A_CHANCE_PICK = 1.25, 100  # by which the swapped layout must win, and beyond what noise gives


def _swapped(sites: Sequence[Site]) -> list[Site]:
    """Empty where a longitude is too large to be a latitude, and for three stations, which fit almost any layout."""
    is_possible = len(sites) > FEWEST_STATIONS and all(abs(site.lon) <= 90 for site in sites)
    return [replace(site, lat=site.lon, lon=site.lat) for site in sites] if is_possible else []


def solve_unless_swapped(name: str, sites: list[Site], solve: Callable[[list[Site]], Event]) -> Event:
    def fits(event: Event) -> bool:
        return any(answer.plausible for answer in event.answers)

    event = solve(sites)
    if not fits(event) and (swapped := _swapped(sites)) and fits(solve(swapped)):
        raise InputError(f"{name}: {_CAUSE}")
    return event


def refuse_swapped(name: str, sites: Sequence[Site], in_order: Iterable[Triggers]) -> None:
    """Locates a sample both ways. Any three picks fit somewhere, so only picks beyond three bear a layout out.

    A search that shed triggers says nothing against its layout, so the sample is halved until none are shed.
    """
    if not (swapped := _swapped(sites)):
        return
    sample = _bursts(in_order, sites)
    margin = 2 + len(sample) // _TRIGGERS_A_CHANCE_PICK
    while (is_swapped := _verdict(sample, sites, swapped, margin)) is None and len(sample) >= 2 * _FEWEST_TRIGGERS:
        sample = sample[: len(sample) // 2]
    if is_swapped:
        raise InputError(f"{name}: {_CAUSE}")


def _verdict(sample: Triggers, sites: Sequence[Site], swapped: Sequence[Site], margin: int) -> bool | None:
    """Whether the swapped layout beats both the given one and chance. None if shed triggers leave that open."""
    own, is_whole = _spare_picks(sample, sites)
    if not is_whole:
        return None
    if _LEAD * own + margin > len(sample) * (1 - FEWEST_STATIONS / len(sites)):
        return False
    other, is_whole = _spare_picks(sample, swapped)
    if other < _LEAD * own + margin:
        return False if is_whole else None
    for seed in range(_CHANCE_TRIALS * (len(sample) >= _FEWEST_TRIGGERS)):  # a lone stroke's span shows no rate
        by_chance, is_whole = _spare_picks(_out_of_step(sample, seed), swapped)
        if not is_whole:
            return None
        if other < 2 * by_chance + margin:
            return False
    return True


def _out_of_step(sample: Triggers, seed: int) -> Triggers:
    """Each station's times turned round the sample's span by its own amount: the same rates, and no strokes."""
    moved, start_ns, span_ns = sample.copy(), sample["time_ns"].min(), np.ptp(sample["time_ns"]) + 1
    turns_ns = np.random.default_rng(seed).integers(span_ns, size=sample["station"].max() + 1)
    moved["time_ns"] = start_ns + (sample["time_ns"] - start_ns + turns_ns[sample["station"]]) % span_ns
    return moved[np.argsort(moved["time_ns"], kind="stable")]


def _spare_picks(sample: Triggers, layout: Sequence[Site]) -> tuple[int, bool]:
    """And whether nothing was shed. A far stroke counts as one, since a wrong layout can take far storms for near."""
    loose, summary = [replace(site, sigma_ns=max(site.sigma_ns, _SIGMA_NS)) for site in layout], Summary()
    strokes = locate_stream([sample], loose, speed=_SPEED, calibrate=False, picks=False, summary=summary)
    spare = sum(stroke.stations - FEWEST_STATIONS for stroke in strokes) + summary.left_out["far_strokes"]
    return spare, not any(report.shed_triggers for report in summary.stations)


def _without_chatter(batch: Triggers) -> Triggers:
    """Or one faulty station would fill the sample."""
    if len(batch) <= _CHATTER_PER_S:
        return batch
    seconds_and_stations = batch["time_ns"] // NS_PER_S * (int(batch["station"].max()) + 1) + batch["station"]
    _, which, counts = np.unique(seconds_and_stations, return_inverse=True, return_counts=True)
    return batch[counts[which] <= _CHATTER_PER_S]


def _bursts(in_order: Iterable[Triggers], sites: Sequence[Site]) -> Triggers:
    """The first triggers that come four at a time within one crossing of the network: a file may open with noise."""
    lat, lon = np.array([(site.lat, site.lon) for site in sites], float).T
    crossing_ns = 2 * distance_bearing(lat, lon, lat * 0 + lat[0], lon * 0 + lon[0])[0].max() / LIGHT_M_PER_NS
    delays_ns = np.array([site.delay_ns for site in sites])
    sample = join_triggers([])
    for batch in (batch for batch in map(_without_chatter, in_order) if len(batch) > FEWEST_STATIONS):
        time_ns = batch["time_ns"]
        opens = time_ns[FEWEST_STATIONS:] - time_ns[:-FEWEST_STATIONS] <= crossing_ns + np.ptp(delays_ns)
        is_within = np.convolve(opens, np.ones(FEWEST_STATIONS + 1)) > 0
        sample = join_triggers([sample, batch[is_within][: _SAMPLE_TRIGGERS - len(sample)]])
        if len(sample) == _SAMPLE_TRIGGERS:
            break
    return sample
