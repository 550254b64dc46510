"""The map in Chromium, judged by what is on the screen."""

import csv
import math
import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from station_daemon.basics.utc import NS_PER_S, format_time, parse_time
from station_daemon.locate.windows import window_of
from station_daemon.records import Solution
from tests.central.web.screen import COLOUR_AT, DESKTOP, PHONE, PX_PER_DEGREE, colour, middle
from tests.central.web.stage import SITES, Stage, ago, cell, place, station
from tests.support import wait_until

pytestmark = pytest.mark.slow


def test_a_stroke_appears_is_explained_and_follows_its_revision_and_retraction(stage, visit):
    page = visit(stage, "#8/44/75")
    expect(page.locator("#notice")).to_have_text("4 stations listening. No strokes located in the last 1 h.")
    time_ns = ago(2)
    (stroke,) = stage.put(stage.stroke(time_ns, 44, 75, probability=0.87)).new
    wait_until(lambda: colour(page))
    page.click("#map")
    card = page.locator("#details")
    for words in (
        format_time(time_ns)[11:-1],
        "44.0000°N 75.0000°E",
        "1.2 km \u00d7 300 m, at 70°",
        "almatyground+40 ns",
        "Probability87% that it is real",
    ):
        expect(card).to_contain_text(words)
    expect(page.locator("#map .ellipse")).to_have_count(1)
    expect(page.locator("#map .path")).to_have_count(4)

    stage.put(stage.stroke(time_ns, 44, 75.5))
    expect(card).to_contain_text("revision 1")
    expect(card).to_contain_text("Probabilitynot known")
    wait_until(lambda: colour(page, 0.5) and not colour(page))
    expect(page.locator("#total")).to_have_text("1 stroke in the last 1 h")

    stage.retract(stroke)
    expect(card).to_contain_text("Retracted")
    wait_until(lambda: not colour(page, 0.5))


def test_strokes_fade_and_leave_by_centrals_clock_whatever_the_viewers(stage, visit):
    stage.put(*(stage.stroke(ago(age_s), 44, 75 + n / 2) for n, age_s in enumerate((5, 900, 3000, 4000))))
    page = visit(stage, "#8/44/75")
    page.clock.set_fixed_time("2020-01-01")
    page.reload()
    new, middling, old = (sum(wait_until(lambda n=n: colour(page, n / 2))) for n in range(3))
    assert new > middling > old
    assert not colour(page, 1.5)
    page.get_by_role("button", name="4 h", exact=True).click()
    wait_until(lambda: colour(page, 1.5))


def test_on_a_phone_a_tap_shows_the_second_solution(stage, visit):
    stage.put(stage.stroke(ago(5), 44, 75, alt=Solution(ago(5), -30.5, -100.25, 9000, 800, 10)))
    page = visit(stage, "#8/44/75", **PHONE)
    page.tap("#map")
    expect(page.locator("#details")).to_contain_text("30.5000°S 100.2500°W")
    expect(page.locator("#details")).to_be_in_viewport(ratio=1)
    expect(page.locator("#map .second")).to_have_count(1)
    page.get_by_role("button", name="Close").tap()
    page.tap("#replay")
    expect(page.locator("#feed")).to_have_text("Replay")
    expect(page.locator("#map")).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_stroke_whose_ellipse_is_not_known_offers_no_zoom_to_it(stage, visit):
    stage.put(replace(stage.stroke(ago(5), 44, 75), semi_major_m=math.inf, semi_minor_m=math.inf))
    page = visit(stage, "#8/44/75")
    wait_until(lambda: colour(page))
    page.click("#map")
    expect(page.locator("#details")).to_contain_text("50% ellipsenot known")
    expect(page.locator("#details button")).to_have_text(["Close"])


def test_the_menus_can_be_used_before_central_has_answered(stage, visit):
    page = visit(stage)
    page.route("**/map/network", lambda _: None)  # held back
    page.reload()
    page.click("#download-menu summary")
    page.dispatch_event("#clock", "click")
    page.unroute("**/map/network")
    expect(page.get_by_label("Strokes as CSV")).to_be_visible()


def test_a_feed_that_is_down_is_never_a_clear_sky(stage, visit):
    stage.show_places(place("Airfield", 44, 75))
    page = visit(stage)
    alarm, card = page.locator("#alarm"), page.locator(".place")
    expect(card).to_contain_text("All clear")
    stage.show_places(place("Airfield", 44, 75, "unknown", approaching=True))  # a forecast hides no state
    for health, words in (({"broker_connected": False}, "not connected to the broker"), ({"stations_up": 2}, "Only 2")):
        stage.set_health(health)
        expect(alarm).to_contain_text(words)
        expect(alarm).to_be_visible()
        expect(card).to_contain_text("Unknown")
        expect(page.locator("#notice")).to_be_hidden()
    stage.set_health()
    stage.show_places(place("Airfield", 44, 75))
    expect(card).to_contain_text("All clear")
    stage.note("visibility", {"area": None})  # as when one of three stations is up, but deaf
    expect(page.locator("#notice")).to_contain_text("cannot be relied on anywhere")

    stage.server.stop()
    try:
        expect(alarm).to_contain_text("Central does not answer")
        expect(card).to_contain_text("Unknown")
        stage.put(stage.stroke(ago(1), 44, 75))
    finally:
        stage.server.start()
    expect(alarm).to_be_hidden()
    expect(page.locator("#total")).to_contain_text("1 stroke")


def test_names_and_messages_stay_text(stage, visit):
    markup = "<b id=marked>x</b> & <i>"
    stage.note("stations", [station(markup, 44, 75, clock=markup, version=markup, problems=(markup,))])
    stage.show_places(place(markup, 44, 76, "warning", reason=markup))
    page = visit(stage)
    expect(page.locator(".pin .name")).to_have_text([markup, markup])
    expect(page.locator(".place")).to_contain_text(f"{markup}WarningNearest 5.6 km N")
    page.click(".pin .station")
    expect(page.locator("#stations dl")).to_be_visible()
    expect(page.locator("#stations dl")).to_contain_text(f"Clock{markup} ± 12 nsSatellites9")
    expect(page.locator("#headline")).to_contain_text(markup)
    expect(page.locator("#marked")).to_have_count(0)


def test_of_two_names_that_overlap_the_one_in_trouble_is_shown(stage, visit):
    stage.note("stations", [station("sound", 44, 75), station("failed", 44, 75.2, up=False)])
    page = visit(stage, "#8/44/75")
    shown = page.locator(".pin .name").locator("visible=true")
    expect(shown).to_have_text(["failed"])
    page.get_by_role("button", name="Zoom in").click()
    expect(shown).to_have_text(["failed", "sound"])


def test_a_past_range_can_be_typed_sought_and_played(stage, visit):
    noon_ns = parse_time("2025-07-02T12:00:30Z")
    stage.put(*(stage.stroke(noon_ns + n * 600 * NS_PER_S, 44, 75 + n / 2) for n in range(3)))
    page = visit(stage, "#8/44/75", timezone_id="Asia/Kolkata")
    page.click("#replay")
    page.fill("#from", "2025-07-02T17:30")
    page.fill("#to", "2025-07-02T18:00")
    page.get_by_role("button", name="Show", exact=True).click()
    expect(page.locator("#total")).to_have_text("3 strokes shown")
    page.reload()
    expect(page.locator("#total")).to_have_text("3 strokes shown")
    page.fill("#seek", "0.35")
    expect(page.locator("#clock")).to_have_text("2025-07-02 17:40:30 UTC+5:30")
    page.click("#clock")
    expect(page.locator("#clock")).to_have_text("2025-07-02 12:10:30 UTC")
    expect(page.locator("#from")).to_have_value("2025-07-02T12:00")
    expect(page.locator("#reading")).to_have_text("1 at 12:10")
    wait_until(lambda: colour(page, 0.5) and not colour(page, 1))
    page.select_option("#speed", "3600")
    page.click("#play")
    expect(page.locator("#clock")).to_have_text("2025-07-02 12:30:00 UTC")
    wait_until(lambda: colour(page, 1))
    page.click("#replay")
    expect(page.locator("#total")).to_have_text("0 strokes in the last 1 h")


def test_a_range_too_full_to_draw_says_so_and_can_still_be_replayed(tmp_path, visit):
    start_ns = parse_time("2025-07-02T12:00:00Z")
    with Stage(tmp_path) as stage:
        model = replace(stage.stroke(start_ns, 44, 75), picks=())
        with stage.stopped_heart(), stage.archive.transaction():
            for window in range(window_of(start_ns), window_of(start_ns) + 600):
                ids = [f"{window}-{n}" for n in range(100)]
                strokes = [replace(model, id=id, flash=id, time_ns=window * NS_PER_S) for id in ids]
                stage.archive.put_window(window, strokes, len(strokes))
        page = visit(stage, "?from=2025-07-02T12:00Z&to=2025-07-02T12:10Z", feed="replay")
        expect(page.locator("#notice")).to_contain_text("the newest 50,000 strokes, since 12:01:40 UTC")
        expect(page.locator("#reading")).to_have_text("6,000 at 12:09")
        page.fill("#seek", "0.1")
        expect(page.locator("#total")).to_have_text("6,000 strokes shown")
        expect(page.locator("#notice")).to_be_hidden()


def test_a_network_across_the_date_line_with_tiles_that_fail(tmp_path, visit):
    sites = {"suva": (-18.1, 178.4), "tonga": (-21.1, -175.2), "apia": (-13.8, -171.8)}
    with Stage(tmp_path, sites, tile_url="/tiles/{z}/{x}/{y}.png", tile_attribution="<b>Tiles</b>") as stage:
        stage.put(stage.stroke(ago(5), -17, 179.5), stage.stroke(ago(9), -17, -179.5))
        page = visit(stage)
        for name in sites:
            expect(page.locator(".pin .name", has_text=name)).to_be_in_viewport()
        suva, tonga, apia = (page.locator(".pin .name", has_text=name).bounding_box()["x"] for name in sites)
        assert suva + 100 < tonga < apia
        expect(page.locator(".leaflet-control-attribution")).to_contain_text("Natural Earth, <b>Tiles</b>")
        expect(page.locator(".leaflet-tile").first).to_have_attribute("src", re.compile(r"/tiles/\d+/\d+/\d+\.png"))
        page = visit(stage, "#8/-17/180")
        wait_until(lambda: colour(page, -0.5) and colour(page, 0.5))


def test_the_base_map_is_drawn_and_panning_takes_the_strokes_along(stage, visit):
    stage.put(stage.stroke(ago(5), 42.45, 77.3))  # in Issyk-Kul, whose western shore is 1.1° away
    page = visit(stage, "#8/42.45/77.3")
    base_at = COLOUR_AT.replace("strokes", "base")
    wait_until(lambda: sum(page.evaluate(base_at, -2 * PX_PER_DEGREE)) > sum(page.evaluate(base_at, 0)))
    page.locator("#map").press("ArrowLeft")  # 80 pixels
    wait_until(lambda: colour(page, 80 / PX_PER_DEGREE))
    expect(page).to_have_url(re.compile(r"#8/42\.4\d+/76\.86"))


def test_a_link_takes_the_times_that_the_api_takes_or_says_why_not(stage, visit):
    stage.put(stage.stroke(parse_time("2026-07-02T10:30Z"), 44, 75))
    page = visit(stage, "?from=2026-07-02T12:00+02:00&to=2026-07-02T16:00+02:00", feed="replay")
    expect(page.locator("#total")).to_have_text("1 stroke shown")
    expect(page).to_have_url(re.compile("from=2026-07-02T10:00:00Z&to=2026-07-02T14:00:00Z"))

    days = ("2026-07-02", "2026-07-02 12:00", "2026-07-02T12:00:03,25z")
    texts = [*days, *(f"2026-07-02T12:00{zone}" for zone in ("+0530", "-03:30", "+02", " UTC"))]
    parse = "async texts => texts.map((await import('./map/times.js')).parseTyped)"
    assert page.evaluate(parse, texts) == [parse_time(text) // 10**6 for text in texts]

    page.goto(f"{stage.url}/?from=2026-02-30T12:00&to=2026-07-02")
    expect(page.locator("#bad-link")).to_contain_text("“2026-02-30T12:00” is not a time")


def test_a_replay_opens_on_the_last_storm_and_without_the_present_warning(stage, visit):
    stage.put(stage.stroke(ago(86_400), 44, 75))
    stage.show_places(place("Airfield", 44, 75, "warning"))
    page = visit(stage, "#8/44/75")
    expect(page).to_have_title(re.compile("^Warning: Airfield"))
    page.click("#replay")
    expect(page.locator("#total")).to_have_text("1 stroke shown")
    expect(page.get_by_text(re.compile("^Warning(:|$)")).locator("visible=true")).to_have_count(0)
    expect(page).to_have_title("Sferic")
    page.select_option("#speed", "1")
    page.click("#play")  # from the first stroke on, not from the empty start of the hour
    expect(page.locator("#play")).to_have_text("Pause")
    assert page.inner_text("#total") == "1 stroke shown"


def test_a_replayed_file_is_followed_by_its_own_time_and_never_called_live(tmp_path, visit):
    start_ns = parse_time("2020-08-19T16:00Z")
    with Stage(tmp_path, source="replay") as stage:
        stage.put(stage.stroke(start_ns, 44, 75))
        page = visit(stage, "#8/44/75")
        expect(page.locator("#feed")).to_have_text("Replay")
        expect(page.locator("#clock")).to_have_text("2020-08-19 16:00:00 UTC")
        wait_until(lambda: colour(page))
        stage.put(stage.stroke(start_ns + 7200 * NS_PER_S, 44, 75.5))
        expect(page.locator("#clock")).to_have_text("2020-08-19 18:00:00 UTC")
        wait_until(lambda: colour(page, 0.5) and not colour(page))
        stage.set_health({"stations_up": 0})
        expect(page.locator("#notice")).to_have_text("The replay has paused or ended.")
        expect(page.locator(".pin .station").first).to_have_attribute("data-state", "unknown")


@pytest.mark.parametrize("device", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_a_warning_stays_in_sight_and_each_place_and_station_says_what_is_wrong(stage, visit, device):
    stage.show_places(
        place("Far", 45, 79, "unknown", reason="it is too far outside the network", detection=0.12, chance=None),
        place("Next", 44, 76, chance=0.72, arrival="2026-07-02T12:20:00Z", approaching=True),
        place("Airfield", 44, 75, "warning"),
    )
    deaf = {"deaf": "it misses what its neighbours hear: check its antenna"}
    stage.note("stations", [station(name, *at, faults=deaf if name == "taraz" else {}) for name, at in SITES.items()])
    stage.set_health({"clock_fault": "the stations' time is 10 minutes ahead of central's clock"})
    page = visit(stage, **device)
    expect(page.locator(".place")).to_contain_text(
        [
            "AirfieldWarning",
            "72% chance of a stroke within 16 km in the next 30 minLikely to arrive around 12:20",
            "UnknownIt is too far outside the network.Expected detection 12%",
        ]
    )
    expect(page.locator("#clock-fault")).to_contain_text("10 minutes ahead")

    page.click('.pin .station[title="taraz"]')
    row = page.locator("#stations [open]")
    expect(row).to_contain_text(re.compile("^tarazdeaf.*check its antenna"))
    assert middle(page.locator(".halo"))[0] == pytest.approx(middle(page.locator('[title="taraz"]'))[0], abs=1)
    expect(row).to_be_in_viewport(ratio=0.95)
    expect(page.locator("#headline")).to_have_text("Warning: Airfield, lightning 5.6 km N")
    expect(page.locator("#headline")).to_be_in_viewport(ratio=0.95)
    assert page.evaluate("document.documentElement.scrollWidth") == device["viewport"]["width"]


def test_cells_doubtful_strokes_and_the_unseen_area_are_drawn_while_they_hold(stage, visit):
    stage.note("forecast", {"time": format_time(ago(0)), "cells": [cell(44, 75)]})
    old_lone_and_in_a_storm = ((2000, 44.5), (9, 44.5), (9, 43.5))
    doubtful = [{"time": format_time(ago(s)), "lat": lat, "lon": 75} for s, lat in old_lone_and_in_a_storm]
    stage.note("doubtful", doubtful)
    stage.put(stage.stroke(ago(60), 43.55, 75))
    stage.see(43, 74, 45, 76)
    page = visit(stage, "#8/44/75")
    expect(page.locator("#cells")).to_have_text("55 km NNW of OtarGrowing12 strokes/min · moving E at 48 km/h")
    outline, track, heading = (middle(page.locator(f"#map .{part}")) for part in ("cell", "track", "heading"))
    assert outline == pytest.approx(middle(page.locator("#map")), abs=2)
    assert (track[0] - outline[0], heading[0] - outline[0]) == pytest.approx(
        (-0.075 * PX_PER_DEGREE, 0.15 * PX_PER_DEGREE), abs=3
    )
    shaded = "(path, x) => path.isPointInFill(new DOMPoint(x, 300).matrixTransform(path.getScreenCTM().inverse()))"
    assert [page.locator(".unseen").evaluate(shaded, outline[0] + PX_PER_DEGREE * east) for east in (1.4, 1.6)] == [
        False,
        True,
    ]

    page.click("#map .doubtful")  # fails unless there is just one
    expect(page.locator("#details")).to_contain_text(re.compile("Doubtful stroke.*44.50°N"))
    expect(page.locator("#total")).to_contain_text("1 stroke ")
    stage.note("forecast", {"time": format_time(ago(600)), "cells": [cell(44, 75)]})
    expect(page.locator("#map .cell")).to_have_count(0)


def test_strokes_are_filtered_by_type_and_current_and_what_is_shown_is_downloaded(stage, visit):
    kinds = [("ground", 48.5), ("ground", -60), ("cloud", 31), ("ground", 5), ("", None)]
    stage.put(
        *(
            stage.stroke(ago(20 + 2 * n), 44, 75 + n / 4, type=kind, peak_current_ka=ka, current_assumed=True)
            for n, (kind, ka) in enumerate(kinds)
        ),
        stage.stroke(ago(50), 20, 75, type="ground", peak_current_ka=99),  # off the screen
        stage.stroke(ago(4000), 44, 75, type="ground", peak_current_ka=98),  # too old
    )
    page = visit(stage, "?type=ground#8/44/75")
    expect(page.locator("#total")).to_contain_text("4 of 6 strokes")
    page.click("#map")
    expect(page.locator("#details")).to_contain_text("Peak current+48.5 kATypeCloud to ground")
    expect(page.locator("#details")).to_contain_text("The scale of currents is assumed")
    page.click("#filter-menu summary")
    page.select_option("[name=polarity]", "positive")
    page.fill("[name=min_current_ka]", "30")
    wait_until(lambda: [bool(colour(page, n / 4)) for n in range(5)] == [True, False, False, False, False])

    page.click("#download-menu summary")
    with page.expect_download() as started:
        page.get_by_label("Strokes as CSV").click()
    rows = csv.DictReader(started.value.path().read_text().splitlines())
    assert [float(row["peak_current_ka"]) for row in rows] == [48.5]

    page.click("#filter-menu summary")
    page.get_by_role("button", name="Show all strokes").click()
    expect(page.locator("#total")).to_have_text("6 strokes in the last 1 h")


def test_a_town_keeps_its_name_beside_a_place_and_the_map_is_not_blank_close_up(stage, visit):
    stage.show_places(place("Manas airport", 43.06, 74.48, "warning", radius_km=20))
    page = visit(stage)
    expect(page.locator(".town", has_text="Bishkek")).to_be_in_viewport()
    page = visit(stage, "#13/43.1/75")
    expect(page.locator(".sign", has_text="Bishkek")).to_have_text("↙ Bishkek 42 km")
    base_at = COLOUR_AT.replace("strokes", "base")
    assert any(page.evaluate(base_at, east) != page.evaluate(base_at, 20) for east in (-1, 0, 1))  # the grid at 75° E
