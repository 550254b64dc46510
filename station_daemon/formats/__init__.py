"""Users' tables in; CSV, JSON Lines, GeoJSON and UALF out."""
