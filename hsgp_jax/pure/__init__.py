"""`condition` and `fit_map`, which are pure JAX functions. Start reading at `_fit_map`.

_fit_map, _condition   the public functions, each of which makes a task for the ladder
_ladder                which bases a task is tried on, and whether the exact GP follows
_steps                 the outcome on one of them, with its check
_map_task              one fit of the hyperparameters, and its derivatives
_basis_search          the search for their mode on a basis
_exact_objective       what that search minimizes for the exact GP
_marginal              `MarginalLikelihood`
"""
