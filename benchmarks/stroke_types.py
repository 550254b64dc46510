"""How one station's vote types real waveforms.

    python benchmarks/stroke_types.py FOLDER

FOLDER holds 04.npy to 09.npy of github.com/jqwang1993/lightning-dataset, whose authors labelled them (Wang et al. 2020,
Sensors 20, 1030). The rows are taken to be sampled at 1 MHz. The limits in locate/source/widths.py were chosen on the
even rows, so only the odd ones are scored.
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from station_daemon.clock.picks import pick
from station_daemon.locate.source.widths import CLOUD, GROUND, UNKNOWN, classify
from station_daemon.records import Triggers, new_triggers
from station_daemon.records.edges import Waveform

RATE_HZ, BEFORE, LENGTH = 1e6, 100, 512
KINDS = {
    "positive strokes to ground": [4],
    "cloud pulses": [5, 6, 7, 8, 9],
    "  trains of pulses": [5],
    "  breakdown pulses": [6, 7],
    "  narrow bipolar pulses": [8, 9],
}
BANDS = {"as recorded": 0.0, "through the reference front end's band": 64e3}


def measured(waves: NDArray[np.float32], low_pass_hz: float) -> Triggers:
    """As a station with eight bits would, whose comparator stands at half of each wave's largest swing."""
    shapes = []
    for wave in waves - np.median(waves, axis=1, keepdims=True):
        if low_pass_hz:
            wave = signal.lfilter(*signal.bessel(5, low_pass_hz, norm="mag", fs=RATE_HZ), wave)
            wave = signal.lfilter(*signal.butter(3, 1060, "highpass", fs=RATE_HZ), wave)
        wave = wave / np.abs(wave).max()
        at = BEFORE + int(np.argmax(np.abs(wave[BEFORE:]) >= 0.5))
        samples = np.rint(128 + 100 * wave[at - BEFORE :][:LENGTH]).astype(np.uint8)
        shape = pick(Waveform(samples.tobytes(), 1e9 / RATE_HZ, BEFORE))
        shapes.append((shape.rise_ns, shape.width_ns))
    rise_ns, width_ns = np.array(shapes, float).T
    return new_triggers(len(waves), rise_ns=rise_ns, width_ns=width_ns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for band, low_pass_hz in BANDS.items():
        print(f"{band}\n{'':28}{'waves':>7}{'ground':>8}{'cloud':>8}{'empty':>8}")
        for kind, numbers in KINDS.items():
            waves = np.concatenate([np.load(folder / f"{number:02}.npy")[1::2] for number in numbers])
            types = classify(np.arange(len(waves)), measured(waves, low_pass_hz), len(waves))
            shares = "".join(f"{np.mean(types == each):8.0%}" for each in (GROUND, CLOUD, UNKNOWN))
            print(f"{kind:28}{len(waves):7}{shares}")


if __name__ == "__main__":
    main()
