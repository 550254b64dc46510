"""Storms, the ground, and the waves that cross it."""
