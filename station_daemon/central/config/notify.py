"""The [[notify]] tables of central's config."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, get_args

from station_daemon.basics.config import About, SettingError
from station_daemon.central.config.places import PlaceConfig

Condition = Literal["all_clear", "cannot_see", "approaching", "warning"]  # from the least urgent to the most
CONDITIONS: tuple[Condition, ...] = get_args(Condition)
MOST_RECIPIENTS = 200  # each has a thread


@dataclass(frozen=True, kw_only=True)
class NotifyConfig:
    url: Annotated[str | None, About("An Apprise URL", example="ntfys://ntfy.sh/a-topic-of-your-own")] = field(
        default=None, repr=False
    )
    url_file: Annotated[
        Path | None,
        About("In place of url, a file that holds it", example=Path("/etc/sferic/central-secrets/telegram.url")),
    ] = None
    places: Annotated[tuple[str, ...] | None, About("Only these places; else all", example=("Airfield",))] = None
    events: Annotated[tuple[Condition, ...], About("The changes to tell of")] = CONDITIONS

    def __post_init__(self) -> None:
        if (self.url is None) == (self.url_file is None):
            raise SettingError("url", "or url_file must be given, and not both")
        for key in ("places", "events"):
            if getattr(self, key) == ():
                raise SettingError(key, "is empty, so nothing would be sent: leave it out to have all")

    def wants(self, place: str, condition: Condition) -> bool:
        return condition in self.events and (self.places is None or place in self.places)


def check_recipients(recipients: Sequence[NotifyConfig], places: Iterable[PlaceConfig]) -> None:
    names = [place.name for place in places]
    if len(recipients) > MOST_RECIPIENTS:
        raise SettingError("notify", f"has {len(recipients)} tables, and the limit is {MOST_RECIPIENTS}")
    for name in (name for recipient in recipients for name in recipient.places or () if name not in names):
        raise SettingError("notify", f"names the place {name!r}, which is not among the [[places]]")
