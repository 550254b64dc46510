"""Sferic: an open lightning location network."""
