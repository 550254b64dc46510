"""Triggers in, strokes and flashes out. No I/O."""
