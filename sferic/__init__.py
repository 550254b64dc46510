"""Sferic's Python API: solve one event, or locate the strokes in arrays of triggers.

The names in `__all__` are kept from release to release. Every other package of the project is private.
"""

try:
    from sferic._api import locate, solve
except ModuleNotFoundError as error:
    if error.name != "numba":
        raise
    raise ImportError('the Python API needs sferic[central]: in the checkout, run pip install ".[central]"') from None

from station_daemon.locate.solve import Answer, Event
from station_daemon.records import Pick, Site, Solution, Stroke

__all__ = ["Answer", "Event", "Pick", "Site", "Solution", "Stroke", "locate", "solve"]
