"""Whether a stroke at a place would have been located just now, judged from what the stations sent. No I/O."""
