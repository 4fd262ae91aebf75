"""The plainest call of `fit_map`, on real data, against the exact GP."""
