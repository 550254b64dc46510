"""What a notification says."""

from typing import NamedTuple

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.central.config.notify import Condition
from station_daemon.central.places.notify.changes import Report

_COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")


class Notice(NamedTuple):
    title: str
    body: str
    kind: str  # Apprise's: info, success, warning or failure
    is_urgent: bool = False


TEST_NOTICE = Notice(
    "Sferic: test message", "Lightning notifications will reach you here. This is only a test.", "info", is_urgent=True
)


def chance_words(chance: float) -> str:
    """A forecast is never certain."""
    return "over 99%" if chance > 0.99 else f"{chance:.0%}"


def _forecast_words(report: Report) -> str:
    chance = chance_words(report["chance"])
    words = f"The chance of a stroke within {report['radius_km']:g} km in the next 30 minutes is {chance}."
    if report["arrival"]:
        minutes = round((parse_time(report["arrival"]) - parse_time(report["time"])) / (60 * NS_PER_S))
        words += f" It is likeliest in about {max(minutes, 2)} minutes."
    return words


def notice_of(report: Report, condition: Condition) -> Notice:
    """The condition gives the title. Short of a warning, the body has both the state and any approach."""
    name, radius = report["name"], f"{report['radius_km']:g} km"
    if condition == "warning":
        nearest = ""
        if report["nearest_km"] is not None:
            direction = _COMPASS[round(report["bearing_deg"] / 45) % 8]
            nearest = f" The nearest stroke was {report['nearest_km']:.0f} km to the {direction}."
        return Notice(
            f"{name}: lightning warning",
            f"Lightning has struck in or near its {radius} circle.{nearest}",
            "failure",
            is_urgent=True,
        )
    if report["state"] == "all_clear":
        state = f"No lightning has been located within {radius} for {report['all_clear_minutes']:g} minutes."
    else:
        reason = f" The cause: {report['reason'].rstrip('.')}." if report.get("reason") else ""
        state = f"Lightning here might go unnoticed. Do not rely on Sferic for now.{reason}"
    if condition == "approaching":
        return Notice(f"{name}: lightning is approaching", f"{_forecast_words(report)} {state}", "warning")
    body = f"{state} {_forecast_words(report)}" if report.get("approaching") else state
    if condition == "all_clear":
        return Notice(f"{name}: all clear", body, "success")
    return Notice(f"{name}: cannot see", body, "warning")
