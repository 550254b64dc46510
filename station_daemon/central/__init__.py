"""The central service: ingest, archive, alerts and web."""
