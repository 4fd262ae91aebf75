"""Integrate over the hyperparameters: a table for each term, and exact weights for their draws."""
