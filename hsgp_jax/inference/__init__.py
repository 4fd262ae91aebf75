"""One inference engine: optimization, Laplace's method and NUTS, and the fits they return."""
