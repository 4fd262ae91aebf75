"""`Posterior`, the result of a pure fit, and its form for one predictor."""
