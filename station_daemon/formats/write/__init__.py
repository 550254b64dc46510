"""Records as a table, CSV, JSON Lines or GeoJSON."""
