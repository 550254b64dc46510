import dataclasses
import re
from pathlib import Path

import pytest

from station_daemon.basics.config import load
from station_daemon.basics.errors import InputError
from station_daemon.central.config.central import CentralConfig, CentralSettings
from station_daemon.link.broker import MqttConfig
from station_daemon.station.config import GpsdSettings, SensorSettings, StationConfig, StationSettings

PAGE = (Path(__file__).parents[2] / "docs/configuration.md").read_text()


def test_the_manual_lists_just_the_settings_that_exist():
    tables = {"station": StationSettings, "sensor": SensorSettings, "gpsd": GpsdSettings}
    tables |= {"central": CentralSettings, "mqtt": MqttConfig}
    settings = {f"{name}.{field.name}" for name, table in tables.items() for field in dataclasses.fields(table)}
    assert set(re.findall(r"`([a-z]+\.[a-z_]+)`(?=[^|\n]*\|[^\n]*\|[^\n]*\|)", PAGE)) == settings


def test_the_examples_in_the_manual_load(tmp_path):
    for text, kind in zip(re.findall(r"```toml\n(.*?)```", PAGE, re.S), (StationConfig, CentralConfig), strict=True):
        (tmp_path / "a.toml").write_text(text)
        assert load(tmp_path / "a.toml", kind).mqtt.port == 1883


@pytest.mark.parametrize("sign", ["0", "2", "true", '"-"'])
def test_a_sign_is_one_or_minus_one(tmp_path, sign):
    text = '[station]\nid = "a"\n[mqtt]\nurl = "mqtt://a"\n[sensor]\ndriver = "counter"\nport = "p"\nsign = '
    (path := tmp_path / "a.toml").write_text(text + "-1")
    assert load(path, StationConfig).sensor.sign == -1
    path.write_text(text + sign)
    with pytest.raises(InputError, match="sign must be"):
        load(path, StationConfig)
