"""Posteriors and MAP fits as pure functions, for any likelihood, in the dtype of their arrays."""
