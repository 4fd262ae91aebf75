"""Gaussian algebra on reduced data. The same source runs on NumPy and, traced, on JAX."""
