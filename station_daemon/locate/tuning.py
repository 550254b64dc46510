"""Every number of the model that is a matter of judgement. docs/model.md has the equations that they enter.

A number with an `off` value is a rule, which that value switches off. `small_networks.py rules` has what each buys.
"""

from dataclasses import astuple, dataclass, field, fields
from typing import Any, NamedTuple, cast

import numpy as np

from station_daemon.basics.errors import InputError

SMALL, EARTH = "Chosen on seeds 1 to 6 of small.py", "Chosen on seeds 1 to 3 of earth.py"
REAL, WAVES = "Chosen on Hubei and Wuhan", "Read off the modelled Earth's waves"
USUAL, THEORY = "A usual value for lightning", "The model's own value"


class Tunable(NamedTuple):
    unit: str
    low: float
    high: float
    meaning: str
    source: str
    off: float | None = None


def _number(default: float, *about: Any, off: float | None = None) -> Any:
    return field(default=float(default), metadata={"about": Tunable(*about)._replace(off=off)})


@dataclass(frozen=True, kw_only=True)
class Tuning:
    min_probability: float = _number(0.7, "", 0.01, 1, "The least `probability` that is published", SMALL)
    vaguest: float = _number(2, "", 0.1, 100, "The error over the longest path that is a mere bearing", REAL, off=100)
    vaguest_far: float = _number(0.15, "", 0.01, 100, "Likewise for a far stroke", EARTH, off=100)

    # Rates
    new_storms: float = _number(1.5e-8, "/km²/s", 1e-10, 1e-5, "The floor under the rate of lone near strokes", SMALL)
    far_storms: float = _number(0.03, "/s", 0, 10, "The floor under the rate of far strokes", SMALL, off=0)
    memory_s: float = _number(600, "s", 30, 3600, "Over which a storm is forgotten", USUAL)
    cell_km: float = _number(7, "km", 1, 50, "The scatter of a storm cell's flashes", USUAL)
    cell_share: float = _number(0.8, "", 0, 1, "Of what a near stroke predicts, the part in its own cell", SMALL, off=0)
    region_km: float = _number(70, "km", 20, 300, "The scatter of a storm's cells", USUAL)
    lone_strokes: float = _number(0.15, "", 0, 1, "Of near strokes, those with no flash, until it is learnt", SMALL)
    lone_prior: float = _number(20, "strokes", 1, 1e9, "What that counts for against the strokes seen", SMALL, off=1e9)
    far_repeats: float = _number(1.3, "", 0, 3, "Far strokes at the same lags that one predicts", SMALL, off=0)
    most_repeats: float = _number(
        10, "", 1, 1e30, "The most that repeats add to what plane waves predict", SMALL, off=1e30
    )
    far_others: float = _number(0.1, "", 0, 2, "Likewise from any direction", SMALL, off=0)
    far_cell_us: float = _number(4, "µs", 1, 30, "The scatter of a far cell's lags", WAVES)
    far_flash_us: float = _number(5, "µs", 1, 30, "The scatter of a far flash's lags", WAVES)
    hop_us: float = _number(70, "µs", 30, 200, "How far another hop moves a pick", USUAL)
    same_hop: float = _number(0.65, "", 0, 1, "That a station catches the same hop again", WAVES)

    # Flashes
    flash_km: float = _number(1.2, "km", 0.2, 5, "The scatter of a flash's strokes", USUAL)
    companions: float = _number(0.7, "", 0, 5, "Later strokes that a near stroke predicts", SMALL, off=0)
    far_companions: float = _number(0.2, "", 0, 5, "Likewise for a far one", SMALL, off=0)
    precursors: float = _number(0.35, "", 0, 0.9, "Of near strokes, those just after a lone pulse", SMALL, off=0)
    interstroke_ms: float = _number(80, "ms", 20, 300, "Between two strokes of a flash", USUAL)
    interpulse_ms: float = _number(4, "ms", 1, 20, "Between two pulses in the cloud", WAVES)
    pulse_share: float = _number(0.5, "", 0, 0.9, "Of near discharges, those in the cloud", SMALL)

    # Chance
    bursts: float = _number(1, "", 0, 2, "The weight of a burst in a pick's chance rate", SMALL, off=0)
    mains_per_s: float = _number(1000, "/s", 0, 5000, "The chance rate of sparks on the mains", USUAL, off=0)
    pairs: float = _number(0.5, "", 0, 10, "Sources that two stations hear, for each that is found", SMALL, off=0)
    misfits: float = _number(0.02, "", 0, 1, "Sources that no model describes, for each that is found", REAL, off=0)
    exchanges: float = _number(1, "", 0, 1, "The weight of other ways to share two strokes' picks", THEORY, off=0)
    echo_share: float = _number(0.2, "", 0, 1, "Of strokes, those that trigger a station again", EARTH, off=0)
    leftover_share: float = _number(
        0.6, "", 0.3, 2, "Of picks on a stroke's wave front, that make it again", REAL, off=2
    )
    odd_strokes: float = _number(0.003, "", 0, 0.1, "Of strokes, those that sensors reject together", REAL, off=0)

    # Amplitudes and shapes
    amplitude_sigma: float = _number(0.3, "", 0.1, 1, "The scatter of log amplitudes, with a learnt gain", REAL)
    amplitude_outliers: float = _number(0.04, "", 0.001, 1, "Of amplitudes, those that say nothing", REAL, off=1)
    loudness_outliers: float = _number(0.06, "", 0.001, 1, "Of sources, those whose size says nothing", SMALL, off=1)
    strength_sigma: float = _number(0.7, "", 0.3, 2, "The scatter of sources' log sizes", USUAL)
    pulse_weakness: float = _number(1.6, "", 0, 3, "The log size of a stroke over a pulse's", USUAL)
    shape_outliers: float = _number(0.05, "", 0.001, 1, "Of waveforms, those that say nothing", WAVES, off=1)
    shape_sigma: float = _number(0.33, "", 0.1, 1, "The scatter of a near wave's log rise and width", WAVES)
    stroke_rise_us: float = _number(4.5, "µs", 1, 10, "A return stroke's front, before the receiver", WAVES)
    stroke_width_us: float = _number(21, "µs", 10, 50, "Its width", WAVES)
    pulse_rise_us: float = _number(3.5, "µs", 1, 10, "A cloud pulse's front, before the receiver", WAVES)
    pulse_width_us: float = _number(5.5, "µs", 1, 15, "Its width", WAVES)
    sky_rise_us: float = _number(14, "µs", 5, 40, "A sky wave's front, before the receiver", WAVES)
    sky_width_us: float = _number(36, "µs", 15, 80, "Its width", WAVES)
    pulse_height_km: float = _number(8, "km", 0, 15, "The height of a pulse in the cloud", USUAL, off=0)

    # What calibration assumes
    bare_sigma_ns: float = _number(420, "ns", 10, 5000, "An unlearnt station's error, without waveforms", SMALL)
    waveform_sigma_ns: float = _number(100, "ns", 10, 5000, "Likewise with them", SMALL)
    front_delay: float = _number(2.3, "", 0, 5, "An unlearnt station's delay over its excess of rise", SMALL, off=0)
    front_doubt: float = _number(0.7, "", 0, 2, "The share of that delay which may be wrong", SMALL, off=0)
    uneven_ground: float = _number(1.8, "", 0, 5, "Path error over the scatter of those rises", EARTH, off=0)
    unseen_path: float = _number(0.44, "", 0, 1, "Of the path error, what those rises do not show", SMALL, off=1)
    smooth_ground: float = _number(0.15, "", 0, 1, "Of the ground's lag, what varies unseen by residuals", EARTH, off=0)
    rough_ground: float = _number(3.0, "ns/km", 0.1, 1e6, "Where corrections are doubted by 70%", REAL, off=1e6)
    unscreened_variance: float = _number(2, "", 1, 4, "Of picks that no residual has screened", REAL, off=1)

    def __post_init__(self) -> None:
        for name, tunable in tunables().items():
            if not tunable.low <= (value := getattr(self, name)) <= tunable.high:
                raise InputError(f"{name} must be from {tunable.low:g} to {tunable.high:g}, not {value}")

    def as_record(self) -> "Tuning":
        """The same fields as a kernel can read them, so that another value needs no new compilation."""
        dtype: np.dtype[Any] = np.dtype((np.record, [(name, "f8") for name in tunables()]))
        return cast(Tuning, np.array([astuple(self)], dtype)[0])


def tunables() -> dict[str, Tunable]:
    return {each.name: each.metadata["about"] for each in fields(Tuning)}


DEFAULT_TUNING = Tuning()
