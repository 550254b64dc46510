"""Edges and fixes in, triggers in UTC out. No I/O: the time is an argument."""
