"""From the broker to the archive: access, queueing, checks and acknowledgements."""
