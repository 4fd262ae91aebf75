"""The design matrix A = [Φ Z 1] of a pure fit, in three forms, and the algebra of its weights.

Φ holds the basis functions at the rows, Z any covariates, and 1 is the intercept's column. A fit
needs only products with A. `_base` lists them, and `_choice` picks the form that computes them.
"""
