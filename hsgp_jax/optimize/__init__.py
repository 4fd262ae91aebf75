"""`minimize` and its steppers: for any Equinox model, with nothing of Gaussian processes."""
