"""The reference front end under what a roof and a real board add: rain, stray capacitance, hum and broadcasts."""

import numpy as np
import pytest

from front_end.layout import Layout
from front_end.schematic import board_parts
from tests.front_end.spice import FULL_SCALE_V_M, crossings_ns, piecewise, response, strokes, transient
from tests.front_end.stripboard import strays

pytestmark = pytest.mark.slow

CALM = "VFIELD field 0 0"
LOGIC = "gp3", "idle", "inside", "timing", "armed"
HELD = "0", "vbus", "v5", "v33"
ANALOGUE = sorted({node for part in board_parts().values() for node in part.nodes}.difference(LOGIC, HELD))
HARMONICS = {1: 1, 3: 0.03, 5: 0.03, 7: 0.02}  # a distorted supply


def tolerance(name, value):
    """As the parts list asks."""
    if name[0] == "R":
        return 0.1 if name == "RV1" else 0.01
    return 0.2 if value in ("100n", "10u", "100u") else 0.1 if value == "1u" else 0.05


TOLERANCES = {name: tolerance(name, part.value) for name, part in board_parts().items() if name[0] in "RCL"}
# A board with every part at its lowest has the most gain and the widest band. Its threshold is set after it is built.
LOWEST = {name: 1 - share for name, share in TOLERANCES.items() if name != "RV1"}


def of_threshold(folder, sources, end_s, after_s=0, **options):
    """The greatest swing of the signal, as a share of the threshold, on the board with the most gain."""
    nodes = "signal", "upper", "bias", "gp3"
    times_ns, signal, upper, bias, trigger = transient(folder, sources, end_s, *nodes, factors=LOWEST, **options)
    share = np.abs(signal - bias)[times_ns >= after_s * 1e9].max() / (upper - bias)[0]
    assert share > 1 or trigger.max() < 1
    return share


def sudden(node, picocoulombs):
    return f"{CALM}\nIDROP 0 {node} PULSE(0 {picocoulombs}u 100u 1n 1n 1u)"


def falling(node, radius_m, picocoulombs):
    """A drop of 1 mm radius flies head on at 9 m/s. What it induces grows with the logarithm of its distance."""
    distances_m = np.geomspace(radius_m + 0.05, radius_m + 0.001, 60)
    times_ns = 500_000 + (distances_m[0] - distances_m) / 9 * 1e9
    amperes = picocoulombs * 1e-12 * 9 / (distances_m * np.log(2 / radius_m))
    return f"{CALM}\nIDROP 0 {node} " + piecewise([*times_ns, times_ns[-1] + 1000], [*amperes, 0])


@pytest.mark.parametrize(
    ("sources", "picocoulombs"),
    [
        pytest.param(sudden("antenna", 6), 6, id="at once on the bare rod"),
        pytest.param(sudden("sheath", 8), 8, id="at once on the sheath"),
        pytest.param(falling("antenna", 0.003, 100), 100, id="flying into the bare rod"),
        pytest.param(falling("sheath", 0.02, 500), 500, id="flying into a dry sheath"),
    ],
)
def test_a_charged_raindrop_does_not_fire_it(sources, picocoulombs, tmp_path):
    share = of_threshold(tmp_path, sources, 7e-3, step_s=1e-5)
    print(f"fires on {picocoulombs / share:.1f} pC")
    assert 0.1 < share < 1


def test_a_wet_sheath_keeps_the_gain(tmp_path):
    measured = response(tmp_path, ".param leak_ohms=3Meg")
    assert measured["full_scale_v_m"] == pytest.approx(FULL_SCALE_V_M, rel=0.02)
    assert measured["lowest_hz"] < 1300


def pulses(folder, added):
    """How many follow one stroke."""
    sources = f"{strokes([50_000], [1])}\n{added}"
    return len(crossings_ns(*transient(folder, sources, 1e-3, "gp3", factors=LOWEST, step_s=1e-5)))


@pytest.mark.parametrize("logic", LOGIC)
def test_3_pf_from_a_logic_line_to_any_other_node_does_not_make_it_oscillate(logic, tmp_path):
    assert [node for node in ANALOGUE if pulses(tmp_path, f"CSTRAY {logic} {node} 3p") != 1] == []


def test_the_stray_from_the_trigger_to_the_input_has_a_margin_even_at_a_third_of_the_threshold(tmp_path):
    assert [pulses(tmp_path, f"CSTRAY gp3 sum1 {pf}p") for pf in (0.6, 1.2, 2.4, 4)] == [1, 1, 1, 1]
    assert pulses(tmp_path, "CSTRAY gp3 sum1 1.2p\n.param setting=0.05") == 1
    assert pulses(tmp_path, "CSTRAY gp3 sum1 20p") > 1


@pytest.mark.parametrize("mains_hz", [50, 60])
@pytest.mark.parametrize(("harmonics", "v_m"), [({1: 1}, 600), (HARMONICS, 120)], ids=["pure", "distorted"])
def test_mains_hum_does_not_fire_it(mains_hz, harmonics, v_m, tmp_path):
    """`v_m` is rms. The hum fades in over 10 ms."""
    waves = " + ".join(f"{share} * cos({2 * np.pi * mains_hz * order} * time)" for order, share in harmonics.items())
    sources = f"BFIELD field 0 V = {v_m * 2**0.5} * ({waves}) * (1 + tanh((time - 30m) / 6m)) / 2"
    share = of_threshold(tmp_path, sources, 0.07, step_s=5e-5)
    print(f"reaches {share:.0%} of the threshold at {v_m} V/m")
    assert share < 1


@pytest.mark.parametrize("carrier_khz", [153, 198, 279])
def test_a_long_wave_broadcast_of_10_v_m_does_not_fire_it(carrier_khz, tmp_path):
    """That is rms, at a crest of full modulation."""
    sources = f"BFIELD field 0 V = 2 * 14.1 * sin({2e3 * np.pi * carrier_khz} * time) * min(time / 100u, 1)"
    assert of_threshold(tmp_path, sources, 3e-4, step_s=2e-7) < 1


def test_long_wave_is_40_db_down(tmp_path):
    measured = response(tmp_path)
    assert max(measured["long_wave_db"], measured["above_long_wave_db"]) < -40


def test_boards_with_every_part_at_an_end_of_its_tolerance(tmp_path):
    """With the layout's strays three times over, and 1% of coupling between the coils, of either sign."""
    rng = np.random.default_rng(1)
    ends = [np.full(len(TOLERANCES), end) for end in (-1, 1)] + list(rng.choice([-1, 1], (18, len(TOLERANCES))))
    boards = [
        response(
            tmp_path,
            f"{strays(Layout(), 3)}\nKCOILS L.XL1.LCOIL L.XL2.LCOIL {rng.choice([-0.01, 0.01])}",
            {name: 1 + end * share for (name, share), end in zip(TOLERANCES.items(), board, strict=True)},
        )
        for board in ends
    ]
    spans = {key: (min(board[key] for board in boards), max(board[key] for board in boards)) for key in boards[0]}
    print(spans)
    assert spans["full_scale_v_m"] == pytest.approx((0.93 * FULL_SCALE_V_M, 1.07 * FULL_SCALE_V_M), rel=0.03)
    assert max(spans["long_wave_db"] + spans["above_long_wave_db"]) < -36
    assert max(spans["mains_db"]) < -78
    assert np.ptp(spans["delay_20k_s"]) < 1e-6
