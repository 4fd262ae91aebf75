"""The reproduction number."""
