"""The truth beside what central made of it, as figures and as a report."""
