"""Covariance functions, their spectral densities, and their sums and products."""
