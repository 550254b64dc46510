import re
from pathlib import Path

import numpy as np
import pytest

import sferic
from tests.locate.storm import KAZAKH, network, score, storm


def test_the_manuals_example_runs(capsys, monkeypatch):
    root = Path(__file__).parents[1]
    monkeypatch.chdir(root)
    exec("\n".join(re.findall(r"```python\n(.*?)```", (root / "docs" / "python.md").read_text(), re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert "50.0188 9.0241" in printed
    assert "7 strokes" in printed


def test_triggers_may_come_in_any_order():
    sites = network()
    truth = storm(sites, seconds=10)
    triggers = np.random.default_rng(1).permutation(truth.triggers)
    names = [sites[number].station for number in triggers["station"]]
    assert score(sferic.locate(sites, names, triggers["time_ns"]), truth).recall > 0.98


def test_no_triggers_give_no_strokes():
    assert sferic.locate(KAZAKH, [], []) == []


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sferic.solve(KAZAKH, [1.0, 2.0, 3.0]), "must be integers"),
        (lambda: sferic.solve(KAZAKH, [1, 2]), "3 stations but 2 times"),
        (lambda: sferic.solve([*KAZAKH[:2], sferic.Site("x", 91, 0)], [1, 2, 3]), "no latitude"),
        (lambda: sferic.solve([*KAZAKH, KAZAKH[0]], [1, 2, 3, 4]), "its own name"),
        (lambda: sferic.solve(KAZAKH, [1, 2, 3], speed=299792458), "share of c"),
        (lambda: sferic.locate(KAZAKH, ["astana"], [1]), "'astana' is not among"),
        (lambda: sferic.locate(KAZAKH, ["taraz"], [1], [np.nan]), "finite"),
    ],
)
def test_bad_arguments_are_refused_by_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
