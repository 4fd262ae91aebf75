"""The posterior of a layer's weights, and `condition`, which finds it."""

import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import Numeric, Values, dot, is_traced, namespace, nan_unless, to_float
from .._devices import chunk_entries
from .._memory import require_memory
from .._programs import compiled, quick_jit
from ..bases._rows import beside, by_rows, map_rows
from ..gp._base import shaped
from ..gp._hsgp import HSGP, expansion_of
from ..gp._points import InputsLike
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import require_noise
from ._data import Columns, Data, count_groups, locate, on_rows, read
from ._laplace import Gaussian, Laplace
from ._large_condition import Solved, solve, too_large, without_derivative
from ._large_laplace import LargeLaplace
from ._responses import Responses
from .designs._linalg import epsilon, times
from .matrix_free._precision import DRAWS, Precision

# The loadings that a CPU or a TPU makes at once, for the sds of many rows.
_CHUNK_ENTRIES = 2**21


def scales_of(gp: HSGP, spread: Numeric) -> Array:
    """The prior sd of each weight, (groups, k), where `spread` is the intercept's."""
    scales = gp.scales().reshape(len(gp.beta), -1).T
    scales = jnp.append(scales, jnp.full_like(scales[:, :1], spread), axis=1)
    return jnp.broadcast_to(scales, (count_groups(gp), scales.shape[1]))


def _moved(gp: HSGP, z: Array) -> HSGP:
    """With `z`, of shape (groups, k), added to its weights."""
    return eqx.tree_at(lambda gp: gp.beta, gp, gp.beta + z[:, :-1].T.reshape(gp.beta.shape))


class _Draw(eqx.Module):
    gp: HSGP
    intercept: Array

    def __call__(self, x: InputsLike, group: Values | None = None) -> Array:
        return self.intercept + self.gp(x, group)


@final
class Posterior(eqx.Module):
    """The Gaussian posterior of intercept + f(x), from `condition` or `fit_map`.

    It is exact for Gaussian noise, and otherwise Laplace's approximation. It takes the
    hyperparameters as known. Its methods take raw or prepared inputs and a `group` as the layer
    does, leave out the offset, and are differentiable.

    Attributes:
        gp: the layer, with its kernel and with the posterior mode as `beta`.
        likelihood: the likelihood, with its parameters.
        intercept: the posterior mode of the intercept; 0 from `condition`.
        log_marginal_likelihood: log p(y | hyperparameters), of all the rows so far.
        converged: False if a search failed, or if a traced row was invalid. After an invalid row
            the mean and the marginal likelihood are NaN too.
    """

    # P, of shape (groups, k, k), with PPᵀ the covariance of `beta` and the standardized intercept.
    # In a basis that is too large to factor, it is their `Precision` instead.
    _root: Any
    # The prior sd of the intercept.
    _spread: Array
    gp: HSGP
    likelihood: Likelihood
    intercept: Array
    log_marginal_likelihood: Array
    converged: Array

    def mean(self, x: InputsLike, group: Values | None = None) -> Array:
        """The mean at `x`, in the shape that the layer gives."""
        return self.intercept + self.gp(x, group)

    def std(self, x: InputsLike, group: Values | None = None) -> Array:
        """The standard deviation at `x`, without the noise, in the shape of `mean`."""
        rows, shape = locate(self.gp, x)
        index, guard = self.gp._group(group, shape)
        if self._is_large:
            return shaped(_solved_deviations(*self._held("The derivative of std", rows)), shape)
        return shaped(_deviations(self, (rows, index)), shape, guard)

    def covariance(
        self,
        x1: InputsLike,
        x2: InputsLike | None = None,
        group1: Values | None = None,
        group2: Values | None = None,
    ) -> Array:
        """The (n1, n2) covariance between `x1` and `x2`, which is `x1` by default.

        `group1` and `group2` give the group of each row. Without them a layer with groups has the
        covariance within each group: (n1, n2, groups).
        """
        if x2 is None:
            x2, group2 = x1, group1 if group2 is None else group2
        if (group1 is None) != (group2 is None):
            raise ValueError("Give both group1 and group2, or neither.")
        rows, shapes = zip(*(locate(self.gp, x) for x in (x1, x2)), strict=True)
        n1, n2 = map(math.prod, shapes)
        require_memory(
            n1 * n2 * self.intercept.itemsize * (count_groups(self.gp) if group1 is None else 1),
            f"A covariance of {n1:,} × {n2:,}",
            "Use std(x) or sample(key), or fewer rows.",
        )
        (index1, guard1), (index2, guard2) = map(self.gp._group, (group1, group2), shapes)
        if self._is_large:
            return self._solved_covariance(rows[0], rows[1], n1, n2)
        left, right = self._loadings(rows[0], index1), self._loadings(rows[1], index2)
        if index1 is None or index2 is None:
            within = jnp.moveaxis(dot(left, right.mT), 0, -1)
            return within if self.gp.beta.ndim > 1 else within[:, :, 0]
        # Groups share the intercept alone.
        within = jnp.where(index1[:, None] == index2[None], dot(left[:, :-1], right[:, :-1].T), 0)
        joint = within + jnp.outer(left[:, -1], right[:, -1])
        joint = joint if guard1 is None else joint * guard1[:, None]
        return joint if guard2 is None else joint * guard2[None]

    def sample(self, key: PRNGKeyArray) -> Callable[..., Array]:
        """One draw, as a function of `x` and `group` that is the same wherever it is asked.

        The function is a pytree, so it can pass through `jit`, `vmap` and `scan`. Its `gp` and
        `intercept` hold what was drawn.
        """
        if self._is_large:
            z = _solved_draw(*self._held("The derivative of a draw in the fit", key))[None]
        else:
            noise = jax.random.normal(key, self._root.shape[:2], self._root.dtype)
            z = times(self._root, noise.at[:, -1].set(noise[0, -1]))
        return _Draw(_moved(self.gp, z), self.intercept + self._spread * z[0, -1])

    def update(
        self,
        x: InputsLike,
        y: Values,
        *,
        group: Values | None = None,
        offset: Values | None = None,
        weights: Values | None = None,
        trials: Values | None = None,
        se: Values | None = None,
    ) -> "Posterior":
        """The posterior after more rows, with the same hyperparameters and the same shapes.

        For Gaussian noise it equals that of all the rows at once. Otherwise this posterior is the
        prior of the new rows, which is close to that once the earlier rows are many. The arguments
        are as for `condition`.
        """
        if self._is_large:
            raise too_large("update")
        columns = Columns(y, group, offset, weights, trials, se)
        with beside(self, x, columns):
            return _update(self, _read(self.gp, x, self.likelihood, columns))

    @property
    def _is_large(self) -> bool:
        return isinstance(self._root, Precision)

    def _held(self, what: str, *arguments: PyTree) -> tuple[Any, ...]:
        """Its precision and the `arguments`, through which a derivative raises."""
        # The precision carries none, but the weights move with all that it depends on.
        _, arguments = without_derivative(what, (self.gp.beta, arguments))
        return self._root, *arguments

    def _solved_covariance(self, rows1: PyTree, rows2: PyTree, n1: int, n2: int) -> Array:
        if min(n1, n2) > DRAWS:
            raise too_large(f"A covariance between two sets of over {DRAWS} points")
        if n1 > n2:
            return self._solved_covariance(rows2, rows1, n2, n1).T
        return _solved_covariance(*self._held("The derivative of covariance", rows1, rows2))

    def _weights_root(self) -> Array:
        return scales_of(self.gp, self._spread)[:, :, None] * self._root

    def _loadings(self, rows: PyTree, index: Numeric | None) -> Array:
        """Each row's covariance with the whitened weights: (n, k), or else (groups, n, k)."""
        basis = expansion_of(self.gp).matrix(self.gp.kernel, rows)
        entries, root = jnp.pad(basis, ((0, 0), (0, 1)), constant_values=1), self._weights_root()
        return (
            dot(entries[None], root) if index is None else dot(entries[:, None], root[index])[:, 0]
        )

    def _after(self, found: Gaussian | Solved, converged: Array, bad: Array) -> "Posterior":
        """With its weights moved by `found.z`, and the evidence of more rows."""
        # Added, so that a batch which masks this member keeps finite gradients.
        poison = to_float(nan_unless(~bad.any())) - 1
        z = found.z + poison
        return Posterior(
            found.root,
            self._spread,
            _moved(self.gp, z),
            self.likelihood,
            self.intercept + self._spread * found.z[0, -1] + poison,
            self.log_marginal_likelihood + found.evidence + poison,
            self.converged & converged & jnp.isfinite(found.evidence) & ~bad.any(),
        )


def prior(
    gp: HSGP, likelihood: Likelihood, mean: Numeric = 0.0, spread: Numeric = 0.0
) -> Posterior:
    """Before any rows, with the intercept N(`mean`, `spread`). It has no root yet."""
    spread, mean, zero = (jnp.asarray(to_float(a)) for a in (spread, mean, 0.0))
    gp = eqx.tree_at(lambda gp: gp.beta, gp, jnp.zeros(gp.beta.shape, zero.dtype))
    return Posterior(zero, spread, gp, likelihood, mean, zero, jnp.array(True))


@quick_jit
def _deviations(posterior: Posterior, rows: tuple[Any, Numeric | None]) -> Array:
    def run(rows: PyTree, posterior: Posterior) -> Array:
        groups, k, _ = posterior._root.shape
        width = k * (groups if rows[1] is None else k)
        variances = map_rows(
            lambda rows: jnp.sum(posterior._loadings(*rows) ** 2, axis=-1).T,
            rows,
            max(chunk_entries(_CHUNK_ENTRIES) // width, 1),
        )
        if rows[1] is None and posterior.gp.beta.ndim == 1:
            variances = variances[:, 0]
        # The root has no derivative at 0, on the boundary of the domain.
        return jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))

    return by_rows(run, rows, posterior)


@compiled
def _solved_deviations(precision: Precision, rows: PyTree) -> Array:
    return jnp.sqrt(by_rows(lambda rows, precision: precision.variances(rows), rows, precision))


_solved_covariance = compiled(Precision.covariance)
_solved_draw = compiled(Precision.draw)


def _read(gp: HSGP, x: InputsLike, likelihood: Likelihood, columns: Columns) -> Data:
    data = read(gp, x, likelihood, columns)[0]
    log_sigma = getattr(likelihood, "log_sigma", 0.0) if likelihood._link else 0.0
    if not is_traced(log_sigma) and float(log_sigma) == -jnp.inf:
        require_noise(data.known.get("se", namespace(data.y).zeros_like(data.y)), data.weights > 0)
    return data


@quick_jit
def _update(before: Posterior, data: Data) -> Posterior:
    def run(data: Data, before: Posterior) -> Posterior:
        design, gp = data.design(before.gp), before.gp
        means = jnp.pad((gp.scales() * gp.beta).reshape(len(gp.beta), -1).T, ((0, 0), (0, 1)))
        responses = Responses.of(before.likelihood, data).shifted(before.intercept)
        laplace = Laplace(design, responses.shifted(design.apply(means)), before._weights_root())
        mode = laplace.mode()
        z, root, evidence = laplace.posterior(mode)
        found = Gaussian(times(before._root, z), dot(before._root, root), evidence)
        # The intercept is rounded, and the rows must not be precise enough to notice.
        precision = laplace.responses.slopes(mode.eta).precision
        resolved = precision.max() * (epsilon() * before.intercept) ** 2 < 0.01
        return before._after(found, mode.converged & resolved, data.bad)

    return on_rows(run, data, before)


@quick_jit
def conditioned(gp: HSGP, likelihood: Likelihood, data: Data) -> Posterior:
    def run(data: Data, gp: HSGP, likelihood: Likelihood) -> Posterior:
        laplace = Laplace(data.design(gp), Responses.of(likelihood, data), scales_of(gp, 0.0))
        mode = laplace.mode()
        return prior(gp, likelihood)._after(laplace.posterior(mode), mode.converged, data.bad)

    return on_rows(run, data, gp, likelihood)


@compiled
def _conditioned_without_matrix(gp: HSGP, likelihood: Likelihood, data: Data) -> Posterior:
    def run(data: Data, gp: HSGP, likelihood: Likelihood) -> Posterior:
        responses = Responses.of(likelihood, data)
        laplace = LargeLaplace(data.transform(gp), responses, scales_of(gp, 0.0)[0])
        return prior(gp, likelihood)._after(*solve(laplace), data.bad)

    return on_rows(run, data, gp, likelihood)


def condition(
    gp: HSGP,
    x: InputsLike,
    y: Values,
    likelihood: Likelihood,
    *,
    group: Values | None = None,
    offset: Values | None = None,
    weights: Values | None = None,
    trials: Values | None = None,
    se: Values | None = None,
) -> Posterior:
    """The posterior of f, for y ~ likelihood(offset + f(x)) at fixed hyperparameters.

    It is a pure function in JAX's dtype, for `jit`, `vmap`, `scan` and rows that are sharded. It
    has derivatives of any order in the kernel, the likelihood, `x`, `y` and the offset. There is no
    intercept: give the level of y as `offset`, or use `fit_map`. Concrete bad input raises, and
    traced bad input makes `converged` False.

    For counts, one stationary term may have up to two functions for each row. Where its matrices
    would pass the memory limit, none is formed: the marginal likelihood and the sds of many points
    are then estimates, and only the mean and the marginal likelihood have a derivative.

    Args:
        gp: the layer, which gives the kernel and the basis. Its `beta` is not used.
        x: raw inputs, or `Points`. Traced inputs may be anything where `y` is NaN.
        y: the responses, of shape (n,). NaN marks a missing row.
        likelihood: an instance of `hs.likelihoods.Likelihood`.
        group: each row's group, for a layer that has groups.
        offset: a known part of the predictor, such as a log exposure.
        weights: what each row's log likelihood is multiplied by.
        trials: the number of trials, for the binomial likelihoods; 1 by default.
        se: a known noise sd for each row, added in variance to σ².
    """
    columns = Columns(y, group, offset, weights, trials, se)
    with beside(gp, x, columns):
        data = _read(gp, x, likelihood, columns)
        run = _conditioned_without_matrix if data.large else conditioned
        return run(gp, likelihood, data)
