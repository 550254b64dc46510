"""The map and the read-only HTTP API, in a process of their own."""
