"""Fits of several predictors: how right they are, and how fast."""
