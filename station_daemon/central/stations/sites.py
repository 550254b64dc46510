"""Where stations stand. One that moves gets a second site, so that its older triggers keep their place."""

import math

from station_daemon.basics.geodesy import distance_bearing
from station_daemon.basics.utc import NS_PER_S
from station_daemon.central.archive.store import SiteRow
from station_daemon.central.archive.writer import Archive
from station_daemon.link.wire import STATION_ID, Batch

MAX_SITES = 4000
MAX_SITES_A_DAY = 8  # for one station
MAX_POSITION_SIGMA_M = 10_000.0

SAME_SITE_M = 30.0  # 100 ns of travel, which is lost in a pick's error
_UNCHANGED_DEG = 5e-6  # half a metre
_DAY_NS = 86_400 * NS_PER_S


class PositionError(ValueError):
    """A position that cannot be used. The message says why."""


def _unchanged(row: SiteRow, batch: Batch) -> bool:
    near = abs(row.lat - batch.lat) + abs(row.lon - batch.lon) < _UNCHANGED_DEG
    near &= (row.full_scale_v_m, row.sign) == (batch.full_scale_v_m, batch.sign)
    return near and math.isclose(row.position_sigma_m, batch.position_sigma_m, rel_tol=0.2, abs_tol=0.2)


def distance_m(row: SiteRow, other: SiteRow | Batch) -> float:
    return float(distance_bearing(row.lat, row.lon, other.lat, other.lon)[0])


def is_vague(position: SiteRow | Batch) -> bool:
    """A station that doubts its position, as after a move, gives the old one with the distance as its error."""
    return position.position_sigma_m > SAME_SITE_M


class Sites:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.rows = archive.site_rows()
        self.changed = {row.site for row in self.rows}  # since the locator was told
        self._anchors = list(self.rows)  # each site's first position, or a much better one: it cannot creep from there
        self._of_station: dict[str, list[int]] = {}  # the current one last
        for row in sorted(self.rows, key=lambda row: row.placed_ns):
            if STATION_ID.fullmatch(row.station):  # or it stands in for a damaged row
                self._of_station.setdefault(row.station, []).append(row.site)

    def stations(self) -> list[str]:
        return list(self._of_station)

    def current(self, station: str) -> SiteRow | None:
        return self.rows[self._of_station[station][-1]] if station in self._of_station else None

    def check(self, station: str, batch: Batch, now_ns: int) -> None:
        """Raises PositionError if a batch cannot be given a site."""
        if batch.position_sigma_m > MAX_POSITION_SIGMA_M or max(abs(batch.lat), abs(batch.lon)) < 1e-3:
            stated = f"{batch.lat:.4f}, {batch.lon:.4f} to within {batch.position_sigma_m:.0f} m"
            raise PositionError(f"it gives its position as {stated}, which is no fix")
        if self.find(station, batch):
            return
        earlier = self._of_station.get(station, [])
        if sum(abs(now_ns - self.rows[site].added_ns) < _DAY_NS for site in earlier) >= MAX_SITES_A_DAY:
            raise PositionError(f"it has given over {MAX_SITES_A_DAY} different positions in a day")
        if len(self.rows) >= MAX_SITES:
            raise PositionError(f"the archive has no room for more than {MAX_SITES} positions of stations")

    def find(self, station: str, batch: Batch) -> SiteRow | None:
        """The known site that a batch was taken at."""
        sites = self._of_station.get(station, [])
        for site in reversed(sites):
            row, anchor = self.rows[site], self._anchors[site]
            if _unchanged(row, batch):
                return row
            if len(sites) == 1 and (is_vague(row) or not is_vague(batch)):  # a first survey, which may begin badly
                sigma_m = math.hypot(anchor.position_sigma_m, min(anchor.position_sigma_m, batch.position_sigma_m))
                if distance_m(anchor, batch) <= max(SAME_SITE_M, 4 * sigma_m):
                    return row
            elif is_vague(row) == is_vague(batch) and distance_m(anchor, batch) <= SAME_SITE_M:
                return row
        return None

    def place(self, station: str, batch: Batch, now_ns: int, *, is_newest: bool) -> int:
        """The site of a batch that has passed `check`, added or refined. A backlog does not undo a survey."""
        current = self.current(station)
        if current and _unchanged(current, batch):
            return current.site
        row = self.find(station, batch) or self._add(station, batch, now_ns)
        if is_newest and batch.end_ns >= (current or row).placed_ns:
            sigma_m = batch.position_sigma_m
            row = row._replace(lat=batch.lat, lon=batch.lon, position_sigma_m=sigma_m, placed_ns=batch.end_ns)
            self._put(row._replace(full_scale_v_m=batch.full_scale_v_m, sign=batch.sign))
            if sigma_m < self._anchors[row.site].position_sigma_m / 2:
                self._anchors[row.site] = row
            self._of_station[station].remove(row.site)
            self._of_station[station].append(row.site)
        return row.site

    def _add(self, station: str, batch: Batch, now_ns: int) -> SiteRow:
        earlier = self._of_station.get(station, [])
        name = f"{station}@{len(earlier) + 1}" if earlier else station
        row = SiteRow(len(self.rows), station, name, batch.lat, batch.lon, batch.position_sigma_m, batch.end_ns, now_ns)
        row = row._replace(full_scale_v_m=batch.full_scale_v_m, sign=batch.sign)
        self.rows.append(row)
        self._anchors.append(row)
        self._of_station[station] = [row.site, *earlier]
        self._put(row)
        return row

    def _put(self, row: SiteRow) -> None:
        self.rows[row.site] = row
        self.changed.add(row.site)
        self._archive.put_site(row)
