import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from station_daemon.basics.errors import JobError
from station_daemon.enrolment.changes import Changes
from station_daemon.enrolment.config_edit import set_keys


def edited(text, value):
    changes, path = Changes(Path("/nonexistent")), Path("/a.toml")
    changes.write(path, text)
    set_keys(changes, path, {"t": {"k": value}})
    return changes.read(path)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("[u]\nk = 1\n", "[u]\nk = 1\n\n[t]\nk = 2\n"),
        ("[t] # note\nj = 1\n[u]\n#k = 1\n", "[t] # note\nk = 2\nj = 1\n[u]\n#k = 1\n"),
        ("[t]\n# About k.\n#k = 1\n", "[t]\n# About k.\nk = 2\n"),
        ("[t]\nk = [\n 1, # ]\n]\n# About j.\nj = 1\n", "[t]\nk = 2\n# About j.\nj = 1\n"),
        ("t.k = 1\n", "t.k = 2\n"),
        ("t = {k = 2}", "t = {k = 2}"),
        ("t = {k = 1}", "t = {k = 2}"),
        ("[t]\n  k  =  1  # mine\n", "[t]\n  k  =  2  # mine\n"),
        ("[t]\nj = 1\n\n# About u.\n#[[u]]\n#k = 1\n", "[t]\nk = 2\nj = 1\n\n# About u.\n#[[u]]\n#k = 1\n"),
        ("[t]\n#k = 1", "[t]\nk = 2\n#k = 1"),
    ],
)
def test_only_the_key_changes(before, after):
    assert edited(before, 2) == after


def test_a_layout_that_cannot_be_edited_is_left_to_the_user():
    with pytest.raises(JobError, match=r"set t\.k = 2 there"):
        edited('note = """\n[t]\n"""\n', 2)


@settings(max_examples=50)
@given(st.lists(st.text(), max_size=3))
def test_any_text_stays_text(value):
    assert tomllib.loads(edited("[t]\nk = 1\nj = 2\n", value)) == {"t": {"k": value, "j": 2}}
