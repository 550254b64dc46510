import sys
from functools import partialmethod

import pytest
from tqdm import tqdm

from hardware_sim.progress import progress_bar, say


@pytest.mark.parametrize("is_terminal", [False, True])
def test_only_a_terminal_gets_a_bar(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(tqdm, "__init__", partialmethod(tqdm.__init__, mininterval=0))
    with progress_bar(2000) as show:
        for run_s in (-5, 1000, 2010):
            show(run_s, 3000, 7)
        say("A remark.")
    shown = capsys.readouterr().err
    assert "2,000 of 2,000 s, 3,000 strokes, 7 located" in shown if is_terminal else shown == "A remark.\n"
