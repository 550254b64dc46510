"""The page itself. It needs no network and runs no script."""

from collections.abc import Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path

from hardware_sim.scenario import SimulatedStation
from hardware_sim.scoring.outcome import RunResult, StationResult
from hardware_sim.scoring.report import charts, maps
from hardware_sim.scoring.report.style import svg
from hardware_sim.scoring.score import ScoreLine, verdict
from station_daemon.basemap import CREDIT

_STATION_COLUMNS = (
    "Station",
    "Device",
    "Heard",
    "Lost",
    "Used",
    "Stored",
    "True delay",
    "Learnt delay",
    "True gain",
    "Learnt gain",
    "Central says",
)


def _standing(figures: Sequence[ScoreLine]) -> str:
    if any(figure.missed for figure in figures):
        return "missed"
    return "met" if any(figure.limited for figure in figures) else ""


def _card(figure: ScoreLine) -> str:
    standing = _standing([figure])
    limit = f"<em>{standing.capitalize()}:</em> {figure.limit}" if standing else "No limit"
    return (
        f'<div class="figure {standing}"><span>{figure.name}</span><b>{figure.shown}</b>'
        f"<small>{figure.basis}</small><small>{limit}</small></div>"
    )


def _section(title: str, note: str, body: str) -> str:
    return f"<section><h2>{title}</h2><p>{note}</p>{body}</section>"


def _antenna(gain: float | None, loop_azimuth_deg: float | None) -> str:
    if gain is None:
        return "not determined"
    return f"{gain:.2f}" if loop_azimuth_deg is None else f"{gain:.2f}, loop to {loop_azimuth_deg:.0f}°"


def _station_row(station: SimulatedStation, outcome: StationResult) -> str:
    report = outcome.state.report if outcome.state else None
    learnt = "not determined"
    if report and report.delay_sigma_ns is not None:
        learnt = f"{report.delay_ns:,.0f} ± {report.delay_sigma_ns:,.0f} ns"
    findings = " ".join(outcome.state.faults.values()) if outcome.state else "It was never heard from."
    counts = (f"{count:,}" for count in (outcome.heard, outcome.lost, outcome.used, len(outcome.stored_ns)))
    cells = [escape(station.id), f"{station.driver}, {station.oscillator}", *counts, f"{station.delay_ns:,.0f} ns"]
    cells += [learnt, _antenna(station.gain, station.loop_azimuth_deg)]
    cells += [_antenna(report.gain, report.loop_azimuth_deg) if report else _antenna(None, None)]
    cells += [f"<strong>{escape(findings)}</strong>" if findings else "Nothing amiss"]
    return f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def _stations(outcome: RunResult) -> str:
    head = "".join(f"<th>{column}</th>" for column in _STATION_COLUMNS)
    rows = "\n".join(_station_row(station, outcome.stations[station.id]) for station in outcome.scenario.stations)
    note = (
        "Heard: strokes that tripped it while it worked. Lost: those of them not in the archive. Used: those of them "
        "that are picks of a located stroke. Stored: all its triggers, noise included. Only differences between delays "
        "can be learnt, and they include the device's own. Only ratios between gains can be learnt."
    )
    return _section("Stations", note, f'<div class="scrolls"><table><tr>{head}</tr>{rows}</table></div>')


def _pictures(outcome: RunResult) -> str:
    network = _section(
        "Truth and result",
        "Located and false strokes are drawn where central put them; the rest, where they struck. "
        "Far ones that were not located may be off the map.",
        svg(maps.draw_network, outcome, 7.0, 5.4),
    )
    close_up = _section(
        "The busiest spot", "Each true stroke is joined to its result.", svg(maps.draw_close_up, outcome, 4.9, 5.4)
    )
    thirds = [
        ("Error distribution", "The dots mark the median and 95%.", charts.draw_errors),
        ("Detection against range", "Over each bar is its count of true strokes.", charts.draw_detection),
        ("Ellipse honesty", "The band is what chance alone allows.", charts.draw_honesty),
    ]
    small = "".join(_section(title, note, svg(draw, outcome, 3.8, 3.2)) for title, note, draw in thirds)
    timeline_svg = svg(charts.draw_timeline, outcome, 12, 3.2 + 0.3 * len(charts.lanes(outcome.scenario)))
    timeline = _section(
        "Timeline of faults",
        "Each station's lane shows its triggers in the archive, by when they happened.",
        f'<div class="scrolls">{timeline_svg}</div>',
    )
    return f'<div class="row maps">{network}{close_up}</div><div class="row thirds">{small}</div>{timeline}'


def render_report(outcome: RunResult, figures: Sequence[ScoreLine], title: str, source: str) -> str:
    """`source` is the scenario's text, so that the report alone is enough to repeat the run."""
    scenario = outcome.scenario
    manner = "live, through real processes" if outcome.live else "in simulated time"
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}: Sferic field test</title>
<style>{Path(__file__).with_name("page.css").read_text()}</style>
<main>
<header>
<div><h1>{escape(title)}</h1>
<p>A simulated field test: {len(scenario.stations)} stations and {len(outcome.truth.strokes):,} strokes over
{scenario.seconds:,} s, run {manner} with seed {scenario.seed}.</p></div>
<div class="verdict {_standing(figures)}">{verdict(figures)}</div>
</header>
<div class="row thirds">{"".join(map(_card, figures))}</div>
{_pictures(outcome)}
{_stations(outcome)}
<details><summary>The scenario</summary><pre>{escape(source)}</pre></details>
<small>Sferic {version("sferic")}. Propagation and hardware are models: expect larger errors in the field.
{CREDIT}.</small>
</main>
</html>
"""
