"""Bytes from a device in, edges out. One file a device; no I/O."""

from importlib import import_module

from station_daemon.basics.errors import InputError
from station_daemon.drivers.base import Driver, Options

# Each is a module here with a class of the same name, imported only for the station that uses it.
DRIVERS = ("counter", "green", "ticc", "ublox")


def make_driver(name: str, options: Options | None = None) -> Driver:
    if name not in DRIVERS:
        raise InputError(f"there is no driver {name!r}: choose from {', '.join(DRIVERS)}")
    driver: Driver = getattr(import_module(f"{__name__}.{name}"), f"{name.capitalize()}Driver")(options or Options())
    return driver
