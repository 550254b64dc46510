"""Lightning warnings for named places. No I/O: time comes in as an argument, messages go out as values."""
