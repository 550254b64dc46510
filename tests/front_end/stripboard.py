"""What the layout's copper joins, and what it couples."""

from collections import Counter
from itertools import product

from front_end.layout import Hole
from front_end.schematic import IC_PINS, board_parts

PF_PER_HOLE = 0.1  # between neighbouring strips: an estimate, which the tests multiply
SPARE_INPUTS = 9, 10, 11  # of U3's unused half


def wanted_nets(layout):
    """The netlist's node at each hole that takes a lead or a wire."""
    nets = {hole: terminal.net for hole, terminal in layout.terminals.items()}
    nets |= {layout.leads["U3"][pin - 1]: "0" for pin in SPARE_INPUTS}
    for name, part in board_parts().items():
        if name != "GDT1":  # which is outdoors
            holes = layout.leads[name.rstrip("ABCD")]
            nets |= zip(
                [holes[pin - 1] for pin in IC_PINS[name]] if name in IC_PINS else holes, part.nodes, strict=True
            )
    return nets


def conductors(layout):
    """For each hole with copper, the first hole of all that it is joined to."""
    found = {}
    for strip, column in product(layout.strips, layout.columns):
        if (hole := Hole(column, strip)) not in layout.cuts:
            found[hole] = found.get(Hole(column - 1, strip), hole)
    for one, other in layout.links:
        found = {hole: found[one] if first == found[other] else first for hole, first in found.items()}
    return found


def strays(layout, factor):
    """A capacitor for each pair of conductors that lie side by side, including the strips that nothing uses."""
    firsts = conductors(layout)
    names = {firsts[hole]: net for hole, net in wanted_nets(layout).items()}
    nodes = {hole: names.get(first, "spare_{}_{}".format(*first)) for hole, first in firsts.items()}
    pairs = Counter((node, nodes.get(Hole(hole.column, hole.strip + 1), node)) for hole, node in nodes.items())
    lines = [f"C_{a}_{b} {a} {b} {holes * PF_PER_HOLE * factor:.3f}p" for (a, b), holes in pairs.items() if a != b]
    return "\n".join(lines + [f"R_{node} {node} 0 10G" for node in sorted(set(nodes.values())) if "spare" in node])
