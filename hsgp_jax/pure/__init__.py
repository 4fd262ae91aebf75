"""`condition` and `fit_map`: which basis, or the rows themselves, and the search on each."""
