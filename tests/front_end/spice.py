"""Runs the reference front end in ngspice."""

import re
import subprocess

import numpy as np

from front_end.schematic import NETLIST
from tests.support import need_program

FULL_SCALE_V_M = 10  # as docs/front-end.md tells users


def ngspice(folder, deck, factors=None):
    """What the deck prints. Each part in `factors` has its value multiplied by that."""
    need_program("ngspice")
    circuit = NETLIST.read_text().replace("models.cir", f'"{NETLIST.with_name("models.cir")}"')
    for name, factor in (factors or {}).items():
        circuit = re.sub(rf"^(X?{name} .*[ =])(\S+)$", rf"\1{{\2 * {factor}}}", circuit, flags=re.MULTILINE)
    (folder / "circuit.cir").write_text(circuit)
    (folder / "deck.cir").write_text(deck)
    (folder / ".spiceinit").write_text("set num_threads=1\n")  # its threads only wait for each other on so few parts
    done = subprocess.run(["ngspice", "-b", "deck.cir"], cwd=folder, capture_output=True, text=True, check=True)
    return {name: float(value) for name, value in re.findall(r"^(\w+) += +(\S+)", done.stdout, re.MULTILINE)}


def response(folder, added="", factors=None):
    deck = NETLIST.with_name("response.cir").read_text().replace("VFIELD", f"{added}\nVFIELD", 1)
    return ngspice(folder, deck, factors)


def transient(folder, sources, end_s, *nodes, factors=None, step_s=2e-6):
    """Times in ns, and the volts at each node."""
    saved = " ".join(f"v({node})" for node in nodes)
    control = f"set wr_singlescale\noption numdgt=10\ntran 1u {end_s} 0 {step_s}\nwrdata out.txt {saved}\nquit"
    ngspice(folder, f"test\n.include circuit.cir\n{sources}\n.control\n{control}\n.endc\n.end\n", factors)
    times_s, *volts = np.loadtxt(folder / "out.txt").T
    assert np.isclose(times_s[-1], end_s)
    return times_s * 1e9, *volts


def crossings_ns(times_ns, trigger, step=1):
    """The trigger's rising edges, or with a step of -1 its falling ones."""
    return times_ns[1:][np.diff((trigger > 1.65) * 1) == step]


def piecewise(times_ns, levels):
    return (
        "PWL(0 0\n" + "".join(f"+ {ns:.0f}n {level:.6g}\n" for ns, level in zip(times_ns, levels, strict=True)) + "+ )"
    )


def strokes(onsets_ns, peaks_v_m):
    """Fields that peak after 5 us, cross zero at 50 us, and overshoot."""
    ns = np.r_[0:12_000:500, 12_000:100_000:4000, 100_000:400_000:20_000]
    field = (1 - np.exp(-ns / 1500)) ** 2 * np.exp(-ns / 40_000) * (1 - ns / 50_000)
    times_ns, levels = np.add.outer(onsets_ns, ns), np.outer(peaks_v_m, field / field.max())
    return "VFIELD field 0 " + piecewise(times_ns.ravel(), levels.ravel())
