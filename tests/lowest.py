"""Checks that the lower bounds in pyproject.toml are true. `make lowest` runs it with those versions installed."""

import re
import subprocess
import sys
import time
from importlib.metadata import requires, version
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, build_opener

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]
PAGES = {
    "healthz": "ok",
    "metrics": "sferic_",
    "": "leaflet.js",
    "map/leaflet/leaflet.js": "Leaflet",
    "api/v1/strokes": '"lat"',
}
SITES = {"counter": (50.1, 14.4), "green": (48.2, 16.4), "ublox": (48.1, 11.6), "ticc": (46.6, 13.9)}
SCENARIO = (
    "seconds = 20\n[limits]\nmin_found_percent = 50\n[[storms]]\nlat = 48.3\nlon = 14.1\nflashes_per_min = 90\n"
    + "".join(
        f'[[stations]]\nid = "{driver}"\ndriver = "{driver}"\nlat = {lat}\nlon = {lon}\n'
        for driver, (lat, lon) in SITES.items()
    )
)


def check_versions():
    """A bound is false too if another dependency rules it out, or if that version cannot be installed."""
    for wanted in map(Requirement, requires("sferic")):
        if wanted.name != "sferic" and (
            not wanted.marker or any(wanted.marker.evaluate({"extra": extra}) for extra in ("central", "sim"))
        ):
            bounds = [Version(bound.version) for bound in wanted.specifier if bound.operator in (">=", "==")]
            assert bounds == [Version(version(wanted.name))], f"{wanted}, but the lowest is {version(wanted.name)}"


def check_commands(folder):
    """Those whose dependencies a running network does not use."""

    def sferic(*words):
        print("sferic", *words, flush=True)
        command = [sys.executable, "-m", "station_daemon", *words]
        return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout

    sferic("setup", "central", "--host", "localhost", "--root", "server")
    sferic("setup", "central", "--renew", "--root", "server")
    (folder / "invitation").write_bytes(sferic("invite", "almaty", "--root", "server"))
    sferic("retire", "almaty", "--root", "server")
    sferic(
        "setup", "station", "--invite", "invitation", "--driver", "green", "--port", "/dev/ttyUSB0", "--root", "roof"
    )
    sferic("plan", "--stations", ROOT / "examples/stations.csv")


def page(url):
    try:
        with build_opener(ProxyHandler({})).open(url, timeout=30) as answer:
            return answer.read().decode()
    except OSError:
        return ""


def check_network(folder):
    """The simulator's own broker, a real central, and a real station for each driver."""
    (folder / "lowest.toml").write_text(SCENARIO)
    command = [sys.executable, "-m", "hardware_sim", "run", "--live", "lowest.toml"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as run:
        unanswered = dict(PAGES)
        for line in run.stderr:
            print(line, end="", flush=True)
            found = re.search(r"The map is at (\S+)", line)
            while found and unanswered and run.poll() is None:
                unanswered = {path: words for path, words in unanswered.items() if words not in page(found[1] + path)}
                time.sleep(0.5)
    assert not unanswered, f"central never gave {unanswered}"
    assert run.returncode == 0


if __name__ == "__main__":
    check_versions()
    with TemporaryDirectory() as scratch:
        check_commands(Path(scratch))
        check_network(Path(scratch))
    print("The lowest versions work.")
