import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from station_daemon.locate.jit import compiler
from station_daemon.locate.solve import solve
from tests.locate.storm import CENTRE, KAZAKH, heard, located, merged, network, storm
from tests.locate.test_phases import far_places, first_arrivals

PLACES = ("NUMBA_CACHE_DIR", "CACHE_DIRECTORY", "XDG_CACHE_HOME", "HOME")


@pytest.mark.parametrize("first_writable", range(len(PLACES)))
def test_the_cache_goes_to_the_first_folder_that_can_be_written(first_writable, tmp_path, monkeypatch):
    for number, name in enumerate(PLACES):
        monkeypatch.setenv(name, str(tmp_path / name))
        if number < first_writable:
            (tmp_path / name).touch()  # a file bars even root
    assert compiler._cache_folder().is_relative_to(tmp_path / PLACES[first_writable])


def test_a_change_to_any_kernel_gives_another_cache(tmp_path, monkeypatch):
    monkeypatch.setenv(PLACES[0], str(tmp_path))
    before, read = compiler._cache_folder(), Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path.name == "fit.py"))
    assert compiler._cache_folder() != before


def answers():
    """Through every entry: near and far strokes with sky waves, three stations, and `solve`."""
    sites = network(8, 900)
    near, far = (heard(sites, p, first_arrivals(86e3), 3, len(p)) for p in ([CENTRE] * 20, far_places(4, 2200, 3000)))
    strokes = located(merged(near.triggers, far.triggers), sites, calibrate=True)[0]
    strokes += located(storm(KAZAKH, centre=(44.3, 74.4), reach_km=3000, seconds=2, noise_per_s=0).triggers, KAZAKH)[0]
    solutions = [answer.solution for answer in solve(KAZAKH, [0, 200_000, 500_000]).answers]
    return [(s.lat, s.lon, s.semi_major_m, s.time_ns % 10**9) for s in (*strokes, *solutions)]


@pytest.mark.slow
def test_the_kernels_give_the_same_answers_without_the_compiler():
    program = "import json; from tests.locate.test_compiler import answers; print(json.dumps(answers()))"
    command, root = [sys.executable, "-W", "error::RuntimeWarning", "-c", program], Path(__file__).parents[2]
    plain = json.loads(subprocess.check_output(command, cwd=root, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}))
    assert len(plain) > 35
    assert np.array(plain) == pytest.approx(np.array(answers()), rel=1e-6)
