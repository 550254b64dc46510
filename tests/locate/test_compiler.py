from pathlib import Path

import pytest

from station_daemon.locate.kernels import compiler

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
