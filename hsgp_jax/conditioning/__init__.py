"""The posterior of a pure fit and its algebra, for any likelihood, in the dtype of its arrays."""
