"""Integration over the hyperparameters, for terms that the data leave loose.

A weak term may as well be a slight, rapid variation as a slow trend, and a warped term often has
several modes. No small design around the mode follows such a posterior. These modules do, by one
mechanism that knows no term by name:

1. `_survey` finds the loose terms, and gives them the knots that they need away from the mode.
2. `_cavity` evaluates one term's posterior cheaply, with the other terms held at the mode.
3. `_lattice` or `_shape_chain` lays that posterior out as a `_table`.
4. `_draws` draws all the hyperparameters from the product of the tables.
5. `_weights` weighs each draw by the exact posterior. Where the weights degenerate, `_entry_chain`
   runs a Metropolis chain on the same tables instead.
6. `_thinning` keeps a few of the draws, as the components of a mixture.

A term's *shape* is all of its hyperparameters but α. Its *outputs* are its values at a few knots,
plain and centered, whose posterior means and sds are what every step tries to get right.
"""
