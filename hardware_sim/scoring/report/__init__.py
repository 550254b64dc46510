"""A field test's result as one HTML file."""
