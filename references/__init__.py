"""Dense Gaussian processes that the tests and the benchmarks compare the library with.

They are written in NumPy and SciPy, and import nothing from `hsgp_jax`, so a mistake in the library
cannot also be in the answer that it is held to. They take O(n³) time.

- `kernels`: correlation functions, and the covariance of one term of a formula.
- `likelihoods`: the log density of each likelihood, and draws from it.
- `dense_posterior`: the posterior at given hyperparameters.
- `student_t_gibbs`: the same for Student's t, by sampling.
- `exact_fit`: a whole fit of a Matérn 5/2 kernel, hyperparameters included.
"""
