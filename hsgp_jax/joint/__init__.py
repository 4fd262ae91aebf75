"""Pure fits of several predictors, whose weights have one joint posterior.

There is one dense Hessian over all the weights. The fits run wholly `in_double`, so plain Cholesky
factors serve. The modules, from the top:

- `_fit` chooses each predictor's features, and grows those that fall short.
- `_programs` has the compiled fits on given features, and checks each basis.
- `_objective` is what the search for the hyperparameters minimizes, and `_hyper` names those.
- `_laplace` finds the weights' posterior.
- `_posterior` and `_function` are what the caller gets.
- `_predictor` turns a layer into features, and `_rows` holds the data.

In shapes, n counts the rows, K the predictors, and p the weights of all predictors together.
"""
