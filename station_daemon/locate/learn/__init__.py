"""What the locator learns from located strokes: rates, reach, the ionosphere, calibration and faulty stations."""
