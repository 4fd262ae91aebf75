"""The file format of a fit, and its migrations."""
