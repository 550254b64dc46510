"""One message on its way to one URL: who has it, and whether it is worth another try."""

from collections import Counter
from dataclasses import dataclass, field

from station_daemon.central.config.notify import Condition
from station_daemon.central.places.notify.causes import Cause, Fate

# The likelier a try is to reach somebody twice, the fewer there are. The first two last a day and half an hour.
MOST_TRIES = {Fate.UNREACHED: 720, Fate.REFUSED: 20, Fate.UNSURE: 3, Fate.IN_PART: 1}


@dataclass
class Delivery:
    condition: Condition
    served: set[object] = field(default_factory=set)  # the URL's targets that have it, as Apprise names them
    tries: int = 0
    _fates: Counter[Fate] = field(default_factory=Counter)

    def fail(self, causes: list[Cause]) -> None:
        self.tries += 1
        self._fates.update({cause.fate for cause in causes})

    @property
    def is_spent(self) -> bool:
        return any(count >= MOST_TRIES[fate] for fate, count in self._fates.items())

    @property
    def may_have_arrived(self) -> bool:
        return bool(self.served or self._fates[Fate.UNSURE])
