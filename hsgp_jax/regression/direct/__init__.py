"""The fit by factorization: the search for the mode, its corrections, checks and leave-one-out.

An *objective* maps the unconstrained hyperparameters u to minus their log posterior, with the
coordinates integrated out: exactly in `_gaussian`, by Laplace's method in `_laplace`, and by
expectation propagation where that is biased. `_search` minimizes one while it chooses the knots.
The other modules restart that search, correct its result, or check it.

All of this runs on NumPy and LAPACK, so it compiles nothing. Only the densities for NUTS are
traced, and they run the same solvers' source.
"""
