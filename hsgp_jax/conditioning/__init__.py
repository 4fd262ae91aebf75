"""The algebra of a pure fit, for any likelihood, in the dtype of its arrays.

The model is y ~ likelihood(η), with the predictor η = offset + A(scales · z). The design matrix
A = [Φ Z 1] holds the basis functions, any covariates and the intercept, `scales` are the prior sds
of its k weights, and z is standard normal. The hyperparameters are one unconstrained vector u.

    _data, _covariates      read and check the rows
    _responses              the log likelihood of each row, and its derivatives in η
    designs                 products with A
    _reduced, _laplace      the posterior of z at one u: for Gaussian rows, and for any others
    _sites, _double         the exact GP, which has no basis, and the float64 that it needs
    _large_*, matrix_free   a basis that is too large to factor
    _hyper, _objectives     u with its priors and starts, and the log posterior of u
    _average_information    the search for the mode of u
    _resolution             whether a basis was large enough

`pure` puts these together into `condition` and `fit_map`.
"""
