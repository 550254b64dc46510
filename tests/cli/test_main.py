import shutil
import subprocess
from pathlib import Path

import pytest

from tests.enrolment.staged import FIXTURES, SENSOR, replace_in
from tests.support import free_port, patched_sferic

EXTRAS = ["numba", "scipy", "pyproj", "orjson", "matplotlib", "contourpy", "starlette", "uvicorn", "prometheus_client"]
EXTRAS += ["cryptography", "pyarrow", "tqdm"]


def run_plain(*words, cwd):
    """As with the station's install, which has no extra."""
    command = patched_sferic(f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))")
    return subprocess.run([*command, *words], cwd=cwd, capture_output=True, text=True)


@pytest.mark.parametrize(
    "words", ["solve a", "locate a --stations b", "export --config c", "central --config c", "setup central --root ."]
)
def test_a_command_whose_extra_is_missing_names_it(words, tmp_path):
    (tmp_path / "c").write_text('[mqtt]\nurl = "mqtt://127.0.0.1:1"\n')
    done = run_plain(*words.split(), cwd=tmp_path)
    advice = "pipx install --force 'sferic[central] @ git+REPOSITORY'"
    assert (done.returncode, advice in done.stderr, "Traceback" in done.stderr) == (1, True, False)
    assert advice in (Path(__file__).parents[2] / "docs/install.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["station", "decode", "doctor", "setup", "tune"])
def test_a_stations_commands_need_no_extra(command, tmp_path):
    assert run_plain(command, "--help", cwd=tmp_path).returncode == 0


@pytest.mark.slow
def test_a_station_joins_and_checks_its_certificate_with_no_extra(tmp_path):
    invitation, config = shutil.copy(FIXTURES / "invitation-v1.toml", tmp_path), tmp_path / "etc/sferic/station.toml"
    for words in (["--broker", "mqtt://127.0.0.1"], ["--invite", invitation]):  # the second edits the first's config
        done = run_plain("setup", "station", *words, *SENSOR, "--root", ".", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    replace_in(config, "broker.example.org:8883", f"127.0.0.1:{free_port()}")
    replace_in(config, '#cert_file = "client.crt"', 'cert_file = "station-secrets/ca.crt"')
    replace_in(config, SENSOR[-1], "absent")
    assert "valid to" in run_plain("doctor", "--config", config, cwd=tmp_path).stdout
