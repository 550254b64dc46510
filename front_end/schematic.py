"""Draws docs/front-end.png, with the values of circuit.cir. Run: python front_end/schematic.py

Only the symbols' places are here. A test traces the drawn wires and compares them with the netlist.
"""

# mypy: disable-error-code="no-untyped-call, attr-defined"

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import schemdraw
from schemdraw import elements

NETLIST = Path(__file__).with_name("circuit.cir")
PICTURE = Path(__file__).parents[1] / "docs" / "front-end.png"

Point = tuple[float, float]

_SYMBOLS = {
    "R": elements.Resistor,
    "C": elements.Capacitor,
    "L": elements.Inductor,
    "D": elements.Diode,
    "G": elements.SparkGap,
}
_RAILS = {"v33": "3.3 V", "v5": "5 V"}
PICO_PINS = {"gp26": "Pico GP26\npin 31", "gp3": "Pico GP3\npin 5", "vbus": "Pico VBUS\npin 40"}
# The package's pin for each node of a section, in the order of the netlist.
IC_PINS = {
    "U1A": (3, 2, 1, 4, 11),
    "U1B": (5, 6, 7, 4, 11),
    "U1C": (10, 9, 8, 4, 11),
    "U1D": (12, 13, 14, 4, 11),
    "U2A": (3, 2, 1, 8, 4),
    "U2B": (5, 6, 7, 8, 4),
    "U3A": (1, 2, 3, 15, 14, 13, 4, 16, 8),
    "U4": (2, 1, 3),
}
_NOTES = """This circuit has been simulated and never built.

U1: pin 4 to 3.3 V, and pin 11 to ground.
U2: pin 8 to 5 V, and pin 4 to ground.
U3: pin 16 to 3.3 V, and pins 8, 9, 10 and 11 to ground.
C21, C19 and C22 go at the supply pins of U1, U2 and U3.

Ground goes to the Pico's AGND, pin 33.

GDT1 sits where the cable enters the building,
and is bonded to the building's earth."""


class BoardPart(NamedTuple):
    nodes: list[str]
    value: str


def board_parts() -> dict[str, BoardPart]:
    parts = {}
    for line in NETLIST.read_text().partition("* The board.")[2].splitlines()[1:]:
        if line and not line.startswith("*"):
            name, *nodes, value = re.sub(r"(TRIMMER|COIL) .*=", "", line).split()
            parts[name.removeprefix("X")] = BoardPart(nodes, value)
    return parts


def spelled(name: str, value: str) -> str:
    """A netlist's value as a parts list has it."""
    found = re.fullmatch(r"([\d.]+)(p|n|u|m|k|Meg|)", value)
    if not found:
        return value.replace("GDT90V", "90 V")
    prefix = {"u": "µ", "Meg": "M"}.get(found[2], found[2])
    return f"{found[1]} {prefix}" + {"C": "F", "L": "H", "R": "Ω"}[name[0]]


class Sheet:
    """A drawing that remembers where its pins, wires and named nets are."""

    def __init__(self) -> None:
        self.parts = board_parts()
        self.drawing = schemdraw.Drawing(show=False, fontsize=11, lw=1.4, inches_per_unit=0.42)
        self.pins: dict[str, list[Point]] = {}  # in the netlist's order, without the supply pins of an IC
        self.wires: list[tuple[Point, Point]] = []
        self.named: list[tuple[Point, str]] = []

    def wire(self, *points: Point) -> None:
        for start, end in pairwise(points):
            self.drawing.add(elements.Line().endpoints(start, end))
            self.wires.append((_rounded(start), _rounded(end)))

    def net(self, name: str, point: Point, side: str = "right") -> None:
        if name == "0":
            self.drawing.add(elements.Ground().right().at(point))
        elif name in _RAILS:
            self.drawing.add(elements.Vdd().right().at(point).label(_RAILS[name]))
        else:
            text = PICO_PINS.get(name, name.upper())
            self.drawing.add(elements.Dot(open=True).right().at(point).label(text, loc=side, color="navy"))
        self.named.append((_rounded(point), name))

    def text(
        self, point: Point, words: str, size: int = 11, align: Literal["left", "center", "right"] = "left"
    ) -> None:
        self.drawing.add(elements.Label().right().at(point).label(words, halign=align, fontsize=size))

    def part(self, name: str, start: Point, end: Point) -> None:
        value = self.parts[name].value
        symbol = _SYMBOLS[name[0]]
        self._place(name, symbol(**{"polar": True} if value == "100u" else {}).endpoints(start, end), "start", "end")
        x, y = (start[0] + end[0]) / 2, (start[1] + end[1]) / 2
        if start[0] == end[0]:
            self.text((x + 0.4, y), self._caption(name, "\n"))
        else:
            self.text((x, y + 0.65), self._caption(name, "  "), align="center")

    def to_ground(self, name: str, top: Point, reverse: bool = False) -> None:
        bottom = top[0], top[1] - 2.5
        self.part(name, *((bottom, top) if reverse else (top, bottom)))
        self.net("0", bottom)

    def amplifier(self, name: str, minus: Point) -> list[Point]:
        symbol = elements.Opamp().right().anchor("in1").at(minus)
        for anchor, number in zip(("in2", "in1", "out"), IC_PINS[name][:3], strict=True):
            symbol.label(str(number), loc=anchor)
        self.text((minus[0] + 1.1, minus[1] - 1.85), self._caption(name, "\n"))
        return self._place(name, symbol, "in2", "in1", "out")

    def bridge(self, start: Point, end_x: float, *parts: str) -> None:
        """Parts in parallel, stacked above the line from `start` to `end_x`."""
        x, y = start
        for k, part in enumerate(parts):
            low, high = y + 1.5 * k, y + 1.5 * (k + 1)
            self.part(part, (x, high), (end_x, high))
            self.wire((x, low), (x, high))
            self.wire((end_x, low), (end_x, high))

    def stage(self, name: str, x: float, y: float, plus_net: str, *feedback: str) -> Point:
        """An op amp, from its inverting input's node at x, y. Returns its output."""
        plus, minus, out = self.amplifier(name, (x + 1.5, y))
        self.wire((x, y), minus)
        self.wire(plus, (x + 0.7, plus[1]))
        self.net(plus_net, (x + 0.7, plus[1]), "bottom")
        self.wire(out, (x + 4.5, out[1]), (x + 4.5, y))
        self.bridge((x, y), x + 4.5, *feedback)
        return x + 4.5, out[1]

    def trimmer(self, name: str, top: Point, bottom: Point) -> Point:
        self.text((top[0] - 0.5, (top[1] + bottom[1]) / 2), self._caption(name, "\n") + "\nthreshold", align="right")
        self.text((top[0] + 0.2, top[1] - 0.45), "clockwise", 9)
        return self._place(name, elements.Potentiometer().endpoints(top, bottom), "start", "tap", "end")[1]

    def chip(self, name: str, first_pin: Point, size: Point, *pins: str) -> list[Point]:
        """Each pin is its side, slot and name, with spaces between."""
        specs = [[*pin.split(), str(number)] for pin, number in zip(pins, IC_PINS[name], strict=False)]
        made = [elements.IcPin(spec[2], spec[3], spec[0], slot=spec[1], lblsize=10, pinlblsize=9) for spec in specs]  # type: ignore[arg-type]
        symbol = elements.Ic(size, made).right().anchor(specs[0][2]).at(first_pin)
        symbol.label(self._caption(name, "  "), loc="top")
        return self._place(name, symbol, *(spec[2] for spec in specs))

    def mark_junctions(self) -> None:
        ends = Counter(point for points in (*self.wires, *self.pins.values()) for point in points)
        ends.update(point for point, name in self.named if name == "0" or name in _RAILS)
        for point in (point for point, count in ends.items() if count > 2):
            self.drawing.add(elements.Dot().at(point))

    def _caption(self, name: str, between: str) -> str:
        return name + between + spelled(name, self.parts[name].value)

    def _place(self, name: str, symbol: Any, *anchors: str) -> list[Point]:
        self.drawing.add(symbol)
        self.pins[name] = [_rounded(symbol.absanchors[anchor]) for anchor in anchors]
        return self.pins[name]


def _rounded(point: Point) -> Point:
    return round(point[0], 3), round(point[1], 3)


def _input(sheet: Sheet) -> None:
    sheet.text((0, 4.8), "Antenna and protection", 14)
    sheet.drawing.add(elements.Antenna().right().at((0.5, 1)).label("2 m whip\nin a sheath"))
    coax = sheet.drawing.add(elements.Coax().endpoints((0.5, 0), (4, 0)).label("5 m coax"))
    sheet.net("0", coax.shieldcenter)
    sheet.wire((0.5, 1), (0.5, 0))
    sheet.wire((4, 0), (4.5, 0), (6.7, 0))
    sheet.named.append(((4, 0), "antenna"))
    sheet.to_ground("GDT1", (4.5, 0))
    sheet.to_ground("R1", (6.7, 0))
    sheet.part("R2", (6.7, 0), (9.5, 0))
    sheet.to_ground("D1", (9.5, 0))
    sheet.wire((9.5, 0), (12, 0))
    sheet.to_ground("D2", (12, 0), reverse=True)

    sheet.text((15, 4.8), "Charge amplifier", 14)
    sheet.part("C1", (12, 0), (15, 0))
    x, y = sheet.stage("U1A", 15, 0, "bias", "C2", "R3")

    sheet.text((23, 4.8), "High-pass filter", 14)
    sheet.part("C3", (x, y), (23, y))
    sheet.part("C4", (23, y), (26, y))
    sheet.part("R5", (26, y), (26, y - 2.5))
    sheet.net("bias", (26, y - 2.5))
    plus, minus, out = sheet.amplifier("U1B", (29, y + 1.25))
    sheet.wire((26, y), plus)
    sheet.wire((23, y), (23, 2.5))
    sheet.part("R4", (23, 2.5), (28, 2.5))
    sheet.wire(minus, (28, minus[1]), (28, 2.5), (32, 2.5), (32, out[1]))
    sheet.wire(out, (32, out[1]), (32.7, out[1]))
    sheet.net("passed", (32.7, out[1]))


def _low_pass_and_gain(sheet: Sheet) -> None:
    y = -9.0
    sheet.text((0, -5), "Low-pass filter", 14)
    sheet.net("passed", (0.7, y), "bottom")
    sheet.part("R6", (0.7, y), (4, y))
    sheet.part("L1", (4, y), (8, y))
    sheet.bridge((4, y), 8, "C6")
    sheet.wire((8, y), (9, y), (10, y))
    sheet.part("L2", (10, y), (14, y))
    sheet.bridge((10, y), 14, "C8")
    for name, x in (("C5", 4.0), ("C7", 9), ("C9", 14)):
        sheet.to_ground(name, (x, y))
    sheet.wire((14, y), (15, y))
    sheet.net("lp3", (15, y))

    sheet.text((18, -5), "Gain", 14)
    sheet.to_ground("C11", (18, y))
    sheet.part("R8", (23, y), (18, y))
    x, y = sheet.stage("U1C", 23, y, "lp3", "C10", "R7")
    sheet.wire((x, -7.5), (x + 0.7, -7.5))
    sheet.net("signal", (x + 0.7, -7.5))
    sheet.part("R9", (x, y), (31, y))
    sheet.to_ground("C12", (31, y))
    sheet.wire((31, y), (32.2, y))
    sheet.net("gp26", (32.2, y))


def _trigger(sheet: Sheet) -> None:
    sheet.text((0, -14.2), "Window comparator and one-shot", 14)
    for name, y, nets in (("U2A", -16.5, ("upper", "signal")), ("U2B", -20.3, ("signal", "lower"))):
        *inputs, out = sheet.amplifier(name, (3, y))
        for pin, net in zip(inputs, nets, strict=True):
            sheet.wire(pin, (2, pin[1]))
            sheet.net(net, (2, pin[1]), "left")
        sheet.wire(out, (7, out[1]), (7, -18))
    sheet.net("v33", (8.2, -15.7))
    sheet.part("R14", (8.2, -15.7), (8.2, -18))
    pins = "left 3/3 A", "left 2/3 B", "left 1/3 RESET", "right 4/4 RC", "right 3/4 C", "right 2/4 Q", "right 1/4 /Q"
    a, b, reset, rc, c, q, not_q = sheet.chip("U3A", (13, -18), (3.2, 6.5), *pins)
    sheet.wire((7, -18), (8.2, -18), a)
    sheet.wire(b, (12, b[1]))
    sheet.net("armed", (12, b[1]), "left")
    sheet.wire(reset, (11.5, reset[1]))
    sheet.net("v33", (11.5, reset[1]))
    sheet.net("v33", (21, -15.7))
    sheet.part("R15", (21, -15.7), (21, rc[1]))
    sheet.part("C16", (21, rc[1]), (21, c[1]))
    sheet.wire(rc, (21, rc[1]))
    sheet.wire(c, (21, c[1]))
    sheet.net("0", (21, c[1]))
    sheet.wire(q, (18.3, q[1]))
    sheet.net("gp3", (18.3, q[1]))
    y = not_q[1]
    sheet.text((25, y + 3.6), "Hold-off", 14)
    sheet.wire(not_q, (25, y), (25, y + 1.5))
    sheet.part("R16", (25, y), (29, y))
    sheet.part("D3", (29, y + 1.5), (25, y + 1.5))
    sheet.wire((29, y + 1.5), (29, y), (30, y))
    sheet.to_ground("C17", (29, y))
    sheet.net("armed", (30, y))


def _thresholds(sheet: Sheet) -> None:
    sheet.text((0, -25), "Bias and thresholds", 14)
    sheet.net("v33", (3, -26.7))
    sheet.part("R10", (3, -26.7), (3, -28.7))
    x, y = sheet.trimmer("RV1", (3, -28.7), (3, -31.7))
    sheet.wire((3, -31.7), (3, -32.5), (0.5, -32.5), (0.5, -32.1))
    sheet.net("bias", (0.5, -32.1), "top")
    sheet.to_ground("R11", (3, -32.5))
    sheet.to_ground("C13", (0.5, -32.5))
    sheet.wire((x, y), (6, y), (6, -28.7))
    sheet.net("upper", (6, -28.7), "top")
    sheet.to_ground("C14", (6, y))
    sheet.part("R12", (6, y), (9, y))
    x, y = sheet.stage("U1D", 9, y, "bias", "C15", "R13")
    sheet.wire((x, y), (x + 0.7, y))
    sheet.net("lower", (x + 0.7, y))


def _power(sheet: Sheet) -> None:
    y = -39
    sheet.text((0, y + 2), "Power", 14)
    sheet.net("vbus", (2, y), "left")
    sheet.part("R17", (2, y), (5.5, y))
    inlet, ground, outlet = sheet.chip("U4", (10.5, y), (3, 1.8), "left 1/1 IN", "bottom 1/1 GND", "right 1/1 OUT")
    sheet.wire((5.5, y), (8, y), inlet)
    sheet.wire(outlet, (15.5, y), (18, y), (20.5, y))
    for net, point in (("v5", (8, y)), ("0", ground), ("v33", (18, y))):
        sheet.net(net, point)
    for name, x in (("C18", 5.5), ("C19", 8), ("C20", 15.5), ("C21", 18), ("C22", 20.5)):
        sheet.to_ground(name, (x, y))


def draw() -> Sheet:
    sheet = Sheet()
    for section in (_input, _low_pass_and_gain, _trigger, _thresholds, _power):
        section(sheet)
    sheet.text((21, -31), _NOTES)
    sheet.mark_junctions()
    return sheet


if __name__ == "__main__":
    figure = draw().drawing.draw(show=False).getfig()
    figure.savefig(PICTURE, dpi=110, bbox_inches="tight", metadata={"Parts": repr(board_parts())})
