"""Newly located windows against what the archive holds: ids are kept, flashes regrouped, and the difference stored."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.writer import Archive
from station_daemon.locate.flashes import assign_flashes
from station_daemon.locate.windows import MARGIN_NS, bounds_ns, windows_touching
from station_daemon.records import Solution, Stroke
from station_daemon.records.fields import fields_of
from station_daemon.records.ids import SERIAL_BITS, id_of

_FLASH_NS = NS_PER_S  # the longest that a flash lasts
_SHARED_PICKS = 2  # make two strokes the same one
_UNMOVED_NS, _UNMOVED_DEG = 1000, 0.003  # 300 m each, about the error of a good location
_UNCHANGED_SHARE = 0.05  # of any other number, such as the current; well under its error
_UNCHANGED_PROBABILITY = 0.1  # learning alone moves a doubtful stroke's odds by up to a half
_GIVEN_HERE = {"id", "flash", "revision"}
_OF_THE_FIT = {*Solution._fields, "chi2"}
_COMPARED = [name for name in fields_of(Stroke) if name not in _GIVEN_HERE | _OF_THE_FIT]

Windows = Mapping[int, Sequence[Stroke]]


class Revisions(NamedTuple):
    new: list[Stroke]
    revised: list[Stroke]
    retracted: list[Stroke]


def _flatten(windows: Iterable[Sequence[Stroke]]) -> list[Stroke]:
    return [stroke for strokes in windows for stroke in strokes]


def _in_order(stroke: Stroke) -> tuple[int, float]:
    return stroke.time_ns, stroke.lat


def match(found: Sequence[Stroke], known: Sequence[Stroke]) -> dict[int, Stroke]:
    """By index in `found`, the known stroke that it is. Those that share the most picks pair first."""
    if not known:
        return {}
    owner = {pick[:2]: index for index, stroke in enumerate(known) for pick in stroke.picks}
    shared = Counter(
        (index, owner[pick[:2]]) for index, stroke in enumerate(found) for pick in stroke.picks if pick[:2] in owner
    )
    pairs: dict[int, Stroke] = {}
    taken = set()
    for (index, known_index), picks in shared.most_common():
        if picks >= _SHARED_PICKS and index not in pairs and known_index not in taken:
            pairs[index] = known[known_index]
            taken.add(known_index)
    return pairs


def entangled(archive: Archive, found: Windows) -> set[int]:
    """Pending neighbours that must be located along with these, since a stroke may be crossing between them."""
    neighbours = {window + step for window in found for step in (-1, 1)} - found.keys()
    neighbours = set(filter(archive.is_pending, neighbours))
    if not neighbours:
        return set()
    strokes, known = _flatten(found.values()), _flatten(map(archive.window, found))
    pairs = match(strokes, known)
    kept = {stroke.id for stroke in pairs.values()}
    unknown = [stroke for index, stroke in enumerate(strokes) if index not in pairs]
    lost_ns = [stroke.picks[0].time_ns for stroke in known if stroke.picks and stroke.id not in kept]
    return {
        window
        for window in neighbours
        if any(abs(time_ns - edge_ns) < MARGIN_NS // 2 for time_ns in lost_ns for edge_ns in bounds_ns(window))
        or (unknown and match(unknown, archive.window(window)))
    }


def _is_alike(name: str, new: object, old: object) -> bool:
    if isinstance(new, float) and isinstance(old, float):
        if name in ("probability", "alt_weight"):
            return abs(new - old) < _UNCHANGED_PROBABILITY
        return math.isclose(new, old, rel_tol=_UNCHANGED_SHARE)
    return new == old


def _is_unchanged(stroke: Stroke, known: Stroke) -> bool:
    """The drift of calibration alone makes no revision. A field that is added to Stroke is compared too."""
    return (
        {(*pick[:2], pick.phase) for pick in stroke.picks} == {(*pick[:2], pick.phase) for pick in known.picks}
        and all(_is_alike(name, getattr(stroke, name), getattr(known, name)) for name in (*_COMPARED, "ambiguous"))
        and abs(stroke.time_ns - known.time_ns) < _UNMOVED_NS
        and abs(stroke.lat - known.lat) + abs(stroke.lon - known.lon) < _UNMOVED_DEG
    )


def revise(archive: Archive, found: Windows) -> Revisions:
    """Make these the strokes of their windows. Call inside a transaction."""
    draft = _Draft(archive)
    draft.regroup(draft.take(found))
    return draft.store()


class _Draft:
    """Windows as they were stored and as they will be."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._before: dict[int, list[Stroke]] = {}
        self._after: dict[int, list[Stroke]] = {}
        self._ids_given: dict[int, int] = {}

    def _window(self, window: int) -> list[Stroke]:
        if window not in self._after:
            self._before[window] = self._archive.window(window)
            self._after[window] = list(self._before[window])
        return self._after[window]

    def _new_id(self, window: int) -> str:
        serial = self._ids_given.get(window) or self._archive.ids_given(window)
        self._ids_given[window] = serial + 1
        return id_of(window << SERIAL_BITS | serial)

    def take(self, found: Windows) -> list[int]:
        """Put the found strokes in place of the known ones. Returns the times at which anything differs."""
        known = _flatten(map(self._window, found))
        placed = [(window, stroke) for window in found for stroke in sorted(found[window], key=_in_order)]
        pairs = match([stroke for _, stroke in placed], known)
        self._after.update({window: [] for window in found})
        changed_ns, unchanged = [], set()
        for index, (window, stroke) in enumerate(placed):
            old = pairs.get(index)
            if old and _is_unchanged(stroke, old):
                unchanged.add(old.id)
                self._after[window].append(old)
            else:
                changed_ns.append(stroke.time_ns)
                self._after[window].append(replace(stroke, id=old.id if old else self._new_id(window), flash=""))
        return sorted(changed_ns + [stroke.time_ns for stroke in known if stroke.id not in unchanged])

    def regroup(self, changed_ns: list[int]) -> None:
        """Group flashes afresh from each change on, until a flash's length has passed with none."""
        start_ns = changed_ns[0] if changed_ns else None
        while start_ns is not None:
            end_ns = start_ns + 2 * _FLASH_NS
            later = bisect_left(changed_ns, end_ns)
            last_ns = max([changed_ns[later - 1], *self._group(start_ns, end_ns)])
            if last_ns + _FLASH_NS >= end_ns:
                start_ns = end_ns
            else:
                start_ns = changed_ns[later] if later < len(changed_ns) else None

    def _group(self, start_ns: int, end_ns: int) -> list[int]:
        """Set the flash of each stroke in a span, given those before it. Returns the times of those that changed."""
        windows = [self._window(window) for window in windows_touching(start_ns - _FLASH_NS, end_ns)]
        near = [stroke for stroke in _flatten(windows) if start_ns - _FLASH_NS <= stroke.time_ns < end_ns]
        if all(stroke.time_ns < start_ns for stroke in near):
            return []
        # Only a flash that began within the last second can still grow.
        ids = {stroke.id for stroke in near}
        near = sorted((s for s in near if s.time_ns >= start_ns or s.flash in ids), key=_in_order)
        grouped = {stroke.id: stroke for stroke in assign_flashes(near) if stroke.time_ns >= start_ns}
        changed_ns = []
        for strokes in windows:
            for index, stroke in enumerate(strokes):
                if grouped.get(stroke.id, stroke).flash != stroke.flash:
                    strokes[index] = grouped[stroke.id]
                    changed_ns.append(stroke.time_ns)
        return changed_ns

    def store(self) -> Revisions:
        windows = [window for window, strokes in self._after.items() if strokes != self._before[window]]
        known = {stroke.id: stroke for window in windows for stroke in self._before[window]}
        new, revised = [], []
        for window in sorted(windows):
            strokes = self._after[window]
            for index, stroke in enumerate(strokes):
                old = known.pop(stroke.id, None)
                if old is None:
                    new.append(stroke)
                elif stroke != old:
                    strokes[index] = replace(stroke, revision=old.revision + 1)
                    revised.append(strokes[index])
            self._archive.put_window(window, strokes, self._ids_given.get(window) or self._archive.ids_given(window))
        self._archive.add_changes(new + revised, known.values())
        return Revisions(new, revised, list(known.values()))
