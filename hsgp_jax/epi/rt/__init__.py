"""The reproduction number.

`_estimate` is the way in. `_reading` turns a table into a `_series`, `_build` makes its `_model`,
`_checks` finds the counts that would mislead the fit, and `_fit` holds the results. A long series
is fitted in `_windows`.
"""
