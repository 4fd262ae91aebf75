"""Models with no linear predictor: `Model` and `fit_model`, by automatic differentiation."""
