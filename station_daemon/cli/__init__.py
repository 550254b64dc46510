"""Parses arguments and calls the rest."""
