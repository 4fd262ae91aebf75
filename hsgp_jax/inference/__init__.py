"""For any model: coordinates, the mode, Laplace's method, NUTS, the posterior, and `Fit`."""
