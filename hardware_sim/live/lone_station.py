"""One station's part of a world, for players that know nothing of each other."""

from collections.abc import Iterator

import numpy as np

from hardware_sim.physics.weather import Discharge
from hardware_sim.rig import Rig
from hardware_sim.scenario import Scenario
from hardware_sim.world import World
from station_daemon.basics.utc import NS_PER_S

_LONGEST_ROUND_S = 3600  # of storms, which are worked out before the play begins


class LoneStation(World):
    """The weather goes round by the clock, so all who play a scenario hear the same strokes, whenever they began.

    The noise and the hardware's errors are drawn afresh. Shared, they would coincide, and be located as lightning.
    """

    def __init__(self, scenario: Scenario, name: str) -> None:
        super().__init__(scenario)
        self._noise = np.random.default_rng()
        self.rigs = {name: Rig(self.rigs[name].station, np.random.default_rng())}
        round_s = scenario.seconds if scenario.catalogue else min(scenario.seconds, _LONGEST_ROUND_S)
        self._round = [[stroke for weather in self._weathers for stroke in next(weather)] for _ in range(round_s)]

    def _discharges(self, unix_s: int) -> Iterator[Discharge]:
        age_s = unix_s % len(self._round)
        # A stroke's shape and the ionosphere are part of the weather too.
        self._waves.bit_generator.state = np.random.default_rng([self.scenario.seed, unix_s]).bit_generator.state
        for stroke in self._round[age_s]:
            yield stroke._replace(time_ns=stroke.time_ns + (unix_s - age_s) * NS_PER_S)
