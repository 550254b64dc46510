"""A visitor's own place, in Chromium."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from station_daemon.basics.utc import format_time
from station_daemon.nowcast.checks import Checks
from station_daemon.nowcast.record import Record
from tests.central.web.screen import PHONE, PX_PER_DEGREE, middle
from tests.central.web.stage import ago, fetch, place

pytestmark = pytest.mark.slow

CONSTANTS = json.loads(Path(__file__).with_name("vectors.json").read_text())["constants"]
COUNT_TICKS = "window.ticks = 0; AudioBufferSourceNode.prototype.start = () => ticks++; 0"


def forecast(sources, time_ns):
    return {"time": format_time(time_ns), **CONSTANTS, "sources": sources}


def test_a_tapped_place_gets_the_distance_the_thunder_and_a_sound(stage, visit):
    stage.see(42, 70, 47, 79)
    page = visit(stage, "#8/44/75")
    page.click("#my-tap")
    page.click("#map")
    card = page.locator("#my-place")
    expect(card).to_contain_text("No strokes located within 300 km in the last 30 min")
    page.evaluate(COUNT_TICKS)
    page.click("#my-sound")

    stage.put(stage.stroke(ago(0), 44, 75.25))  # 20 km, which sound takes 58 s to cross
    expect(card).to_contain_text(re.compile(r"(19\.\d|20) km E.*Thunder in [345]\d s"))
    assert page.evaluate("ticks") == 2  # the button's own, and the stroke's
    ring = page.locator("#map .thunder")
    assert middle(ring)[0] - middle(page.locator("#map"))[0] == pytest.approx(PX_PER_DEGREE / 4, abs=2)
    page.wait_for_function(
        "([ring, px]) => ring.getBBox().width > px", arg=[ring.element_handle(), ring.bounding_box()["width"]]
    )

    stage.show_places(place("Elsewhere", 46, 78, "warning"))
    expect(page.locator("#headline")).to_contain_text("Elsewhere")
    stage.put(stage.stroke(ago(300), 44.05, 75))
    expect(page.locator("#headline")).to_have_text(re.compile(r"Lightning 5\.\d km N of you"))
    page.click("#my-forget")
    expect(page.locator("#headline")).to_contain_text("Elsewhere")
    assert page.evaluate("localStorage.length") == 0


def test_on_a_phone_the_browsers_location_gets_a_forecast_and_never_leaves_the_browser(stage, visit):
    stage.see(42, 70, 47, 79)
    stage.note("forecast_sources", forecast([[44.4321, 74.9, 40, 50, 0]], ago(0)))
    here = {"geolocation": {"latitude": 44.4321, "longitude": 75.3456}, "permissions": ["geolocation"]}
    page = visit(stage, "#12/44.43/75.34", **PHONE, **here)
    page.tap("#my-locate")
    expect(page.locator("#my-place")).to_contain_text(
        re.compile(r"\d\d% chance of a stroke within 16 km in the next 30 minLikely to arrive")
    )
    page.tap("#headline:has-text('Storm approaching you')")
    page.get_by_role("button", name="Zoom in").tap()
    page.tap("#download-menu summary")
    with page.expect_download() as started:
        page.get_by_label("Flashes as GeoJSON").tap()
    assert "bbox" not in started.value.url
    assert page.url == f"{stage.url}/"

    page.reload()
    expect(page.locator("#map .me")).to_be_in_viewport()
    sent = [f"{request.url} {request.headers} {request.post_data}" for request in page.requests]
    assert any("map/forecast" in text for text in sent)
    assert not [text for text in sent if re.search(r"(?<!%3A)(44\.4|75\.3)", text)]


def test_a_place_that_the_network_cannot_see_is_never_given_a_low_chance(stage, visit):
    stage.see(42, 70, 47, 79)
    stage.note("forecast_sources", forecast([], ago(0)))
    page = visit(stage, geolocation={"latitude": 44, "longitude": 75}, permissions=["geolocation"])
    page.click("#my-locate")
    card = page.locator("#my-place")
    expect(card).to_contain_text("Under 1% chance")
    stage.set_health({"clock_fault": "central's clock is an hour ahead"})  # so new strokes would look old
    expect(card).to_contain_text("The network cannot see this place now")
    stage.set_health()
    expect(card).to_contain_text("Under 1% chance")
    stage.see(42, 70, 47, 73)
    expect(card).to_contain_text("The network cannot see this place now")
    expect(card).not_to_contain_text(re.compile("chance|No strokes"))


def test_the_forecasts_record_is_on_the_map_and_in_the_api_alike_for_everyone(stage, visit):
    assert stage.json("/api/v1/forecast/record")["cases"] == 0
    struck = np.arange(1000) % 4 == 0
    checks = Checks()
    checks.record = Record().adding("2026-07-02", np.where(np.arange(1000) % 2, 0.1, 0.6), np.full(1000, 21.0), struck)
    stage.note("forecast_checks", checks.state())
    page = visit(stage)
    page.click("#record-verdict:has-text('Better than a range ring · 1,000 cases')")
    expect(page.locator("#record tr:has-text('50 to 70%') td")).to_have_text(["50 to 70%", "500", "60%", "50%"])
    expect(page.locator("#record")).to_contain_text("+0.28")
    public = json.loads(fetch(f"{stage.url}/api/v1/forecast/record", **{"X-Forwarded-For": "203.0.113.9"})[2])
    assert public == stage.json("/api/v1/forecast/record") == checks.record.summary()
    assert set(public) == {"first_day", "last_day", "cases", "struck", "skill", "bands"}
