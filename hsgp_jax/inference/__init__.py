"""For any model: priors, coordinates, the mode, Laplace's method, NUTS and the posterior."""
