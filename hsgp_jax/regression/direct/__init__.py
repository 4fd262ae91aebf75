"""The fit by factorization: the search for the mode, sampling, checks and leave-one-out."""
