"""The directions that the data can see: sites, the knots among them, and the prior there.

A regression never forms a term's covariance between all its rows. It writes the term as a chain of
linear maps, rows ← sites ← knots, and puts the prior on the last.

- The *sites* are the inputs at which the term is evaluated (`_sites`).
- The *knots* are its inducing points: some of the sites, from which the others are kriged
  (`_selection`).
- The *coordinates* of a fit are its coefficients, then each term's values f at its knots. Their
  prior is the kernel's covariance K at the knots (`_prior`), and the *duals* are K⁻¹f.
"""
