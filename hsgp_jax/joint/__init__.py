"""Pure fits of several predictors, whose weights have one joint posterior."""
