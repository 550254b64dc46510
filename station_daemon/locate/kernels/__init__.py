"""The compiled hot path. Times are metres of travel, and the caller allocates every array."""
