"""Nowcasts of delayed reports.

`_nowcast` is the way in. `_reading` turns a table into a `_triangle`, `_defaults` chooses the
formulas, `_modules` and `_build` make the `_model`, and `_fit` holds the results, after `_checks`
and `_calibration`. Groups and long series are fitted in `_parts`.
"""
