"""For any model: coordinates, the mode, Newton's step, NUTS, the posterior, and `Fit`."""
