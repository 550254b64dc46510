"""The stripboard layout is the simulated netlist, and can be assembled."""

from itertools import combinations

from matplotlib.path import Path
from PIL import Image

from front_end.layout import PICTURE, SOURCE, Layout
from tests.front_end.stripboard import conductors, wanted_nets

LAYOUT = Layout()


def test_the_copper_joins_what_the_netlist_joins_and_nothing_else():
    firsts, nets = conductors(LAYOUT), wanted_nets(LAYOUT)
    pairs = {(net, firsts[hole]) for hole, net in nets.items()}
    assert sorted(net for net, _ in pairs) == sorted(set(nets.values())), "a net is in pieces"
    assert len({first for _, first in pairs}) == len(pairs), "two nets are shorted"
    unused = [hole for leads in LAYOUT.leads.values() for hole in leads if hole not in nets]
    used = [first for _, first in pairs]
    assert len({firsts[hole] for hole in unused}.difference(used)) == len(unused) == 4, "U3's spare pins are not free"


def test_no_hole_is_used_twice():
    holes = [hole for group in (*LAYOUT.leads.values(), *LAYOUT.links, LAYOUT.cuts, LAYOUT.terminals) for hole in group]
    assert len(holes) == len(set(holes))


def test_no_part_is_in_the_way_of_another():
    for one, other in combinations(LAYOUT.leads, 2):
        assert not LAYOUT.body(one).overlaps(LAYOUT.body(other)), (one, other)
        assert not Path(LAYOUT.leads[one]).intersects_path(Path(LAYOUT.leads[other]), filled=False), (one, other)


def test_the_picture_was_drawn_from_this_layout():
    with Image.open(PICTURE) as picture:
        assert picture.info["Layout"] == SOURCE.read_text(), "run: python front_end/layout.py"
