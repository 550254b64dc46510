"""Simulated timing hardware: true time in, the device's bytes out. Seeded, and no I/O."""

from typing import Any

import numpy as np

from hardware_sim.devices.base import Device, Parts
from hardware_sim.devices.counter import CounterBoard
from hardware_sim.devices.green import GreenBoard
from hardware_sim.devices.ticc import Ticc
from hardware_sim.devices.ublox import UbloxReceiver

DEVICES: dict[str, type[Device]] = {"counter": CounterBoard, "green": GreenBoard, "ticc": Ticc, "ublox": UbloxReceiver}


def make_device(driver: str, rng: np.random.Generator, **parts: Any) -> Device:
    """The device that a driver reads, built from the fields of `Parts`."""
    return DEVICES[driver](rng, Parts(**parts))
