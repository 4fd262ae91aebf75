"""Checks of the project, and the writer of its API reference."""
