"""Central's config file, a module for each table."""
