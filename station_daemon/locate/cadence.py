"""When to learn again. Calibration, the detection model and the antennas' gains all follow this one rule.

Batches start small, so that a new network learns from its first storm. They grow with what is known, since each further
stroke then changes less, up to a size that bounds the work. After a long wait, a small batch will do.
"""

from typing import NamedTuple


class Cadence(NamedTuple):
    """Sizes are in strokes."""

    first: int
    growth: float  # a batch's size over the strokes already learnt from
    largest: int
    largest_a_station: int  # in a large network, where each station hears few of the strokes
    longest_wait_s: float

    def is_due(self, fresh: int, learnt: float, waited_s: float, stations: int) -> bool:
        enough = min(int(self.growth * learnt), max(self.largest, self.largest_a_station * stations))
        return fresh >= self.first and (fresh >= enough or waited_s >= self.longest_wait_s)
