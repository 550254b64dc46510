"""Who the stations are, where they stand, and whether each can be counted on."""
