"""Corrections to travel times, and the picks' scatter, learnt from what strokes' own fits leave unexplained."""

from station_daemon.locate.learn.calibration.in_use import Calibration

__all__ = ["Calibration"]
