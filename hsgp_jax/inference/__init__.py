"""Inference for any model that runs on the host, in float64.

A model has a few hyperparameters, held as one unconstrained vector u, and a long latent vector.

    _coordinates          between u and the parameters in their own units
    _mode, _newton        the mode of u, and the rules of Newton's method
    _mixture              method "map": a mixture of Gaussians over a few values of u
    _nuts, _hamiltonian   the samplers
    _posterior, _format   what every method returns, and how that is saved
    _fit                  `Fit`, which presents it
    _compile              float64, threads, and compiled functions of a model
"""
