"""The SQLite archive. One process writes it; any number read it meanwhile."""
