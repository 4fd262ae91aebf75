"""`Posterior`, the result of a pure fit, and its form for one predictor.

_base                   the public interface
_single                 the posterior of one predictor, and its `update`
_function               its mean, or a draw from it, as a function
_basis_covariance       its variances, from a root of the weights' covariance
_row_laplace, _append   Laplace's method for the exact GP, and more rows for that
"""
