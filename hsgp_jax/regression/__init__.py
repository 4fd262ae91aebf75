"""Models with one linear predictor, fitted in the subspace that the data can see."""
