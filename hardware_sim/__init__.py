"""Simulated storms, boards and receivers for the real programs."""
