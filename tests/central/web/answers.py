"""Holds a running server's answers to types/answers.d.ts, against which the map's JavaScript is checked."""

import json
import subprocess
from pathlib import Path

from station_daemon.basics.utc import format_time
from tests.central.web.stage import ago, fetch
from tests.support import need_program

ROOT = Path(__file__).parents[3]
_VIEWS = {"operator": {}, "public": {"X-Forwarded-For": "203.0.113.9"}}


def _answers(url, headers):
    def get(route, query=""):
        status, _, body = fetch(f"{url}/map/{route}?{query}", **headers)
        assert status == 200, body
        return json.loads(body)

    span = f"from={format_time(ago(3600))}&to={format_time(ago(0))}"
    found = {route: get(route) for route in ("changes", "forecast", "network", "overlays", "recent", "settings")}
    found |= {route: get(route, span) for route in ("counts", "view")}
    found["stroke"] = get("stroke", f"key={found['recent']['dots']['key'][0]}")
    found["basemap"] = {name: part[:3] if isinstance(part, list) else part for name, part in get("basemap").items()}
    return {f"map/{route}": answer for route, answer in found.items()}


def type_errors(url, folder):
    """What TypeScript finds wrong with every route's answer, in both views. An answer may have further fields."""
    need_program("node")
    compiler = need_program(ROOT / "node_modules/.bin/tsc")  # `make lint` installs it
    lines = ['declare function fits<Given extends { [Path in keyof Routes]: Routes[Path]["answer"] }>(_: Given): void;']
    lines += [f"fits({json.dumps(_answers(url, headers), indent=1)}); // {view}" for view, headers in _VIEWS.items()]
    (folder / "answers.ts").write_text("\n".join(lines))
    words = [compiler, "--noEmit", "--strict", "--lib", "es5", ROOT / "types/answers.d.ts", "answers.ts"]
    return subprocess.run(words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout
