"""Models from a formula and a table."""
