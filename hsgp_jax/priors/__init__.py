"""Priors and the coordinates that they give to parameters, for both ways of fitting."""
