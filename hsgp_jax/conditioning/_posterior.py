"""The posterior of a pure fit, which its basis holds, or else its rows."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import Numeric, Values, dot, frozen, is_traced, namespace, nan_unless, to_float
from .._devices import chunk_entries
from .._memory import require_memory
from .._poison import poisoned, without_strays
from .._programs import compiled, quick_jit
from ..bases._rows import beside, by_rows, map_rows
from ..gp._base import shaped
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, expansion_of, on_basis
from ..gp._nested import embed
from ..gp._points import InputsLike
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import require_noise
from ..likelihoods._continuous import Gaussian as GaussianNoise
from ._data import Columns, Data, count_groups, design_of, locate, on_rows, read, sizes_itself
from ._double import in_double
from ._laplace import Gaussian, Laplace
from ._large_condition import Solved, too_large, without_derivative
from ._resolution import variance_ratio
from ._responses import Responses
from ._sites import Places, Prior, Sites, layer_values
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


def blank_root(gp: HSGP, span: Expansion) -> Array:
    """Zeros in the shape of a root on the basis `span`."""
    return jnp.zeros((count_groups(gp), span.size + 1, span.size + 1), gp.beta.dtype)


def _either(
    sites: Sites | None, exact: Callable[[], PyTree], in_basis: Callable[[], PyTree]
) -> PyTree:
    """By the `sites` if they are active, and otherwise by the basis."""
    if sites is None:
        return in_basis()
    if not is_traced(sites.active):
        return exact() if sites.active else in_basis()
    # Under `vmap` both are computed, but for members that are not active `exact` does nothing.
    return jax.tree.map(partial(jnp.where, sites.active), exact(), in_basis())


class _Draw(eqx.Module):
    gp: HSGP
    intercept: Array
    # From an exact posterior: a draw from the prior, and the sites whose mean is added to it.
    _unconditional: "_Draw | None" = eqx.field(default=None, repr=False)
    _kriging: tuple[Sites, Prior] | None = eqx.field(default=None, repr=False)

    def __call__(self, x: InputsLike, group: Values | None = None) -> Array:
        def exact() -> Array:
            assert self._unconditional is not None and self._kriging is not None
            return self._unconditional(x, group) + _kriged(Sites.means, *self._kriging, x, group)

        sites = self._kriging and self._kriging[0]
        return _either(sites, exact, lambda: self.intercept + self.gp(x, group))


@final
class Posterior(eqx.Module):
    """The Gaussian posterior of intercept + f(x), from `condition` or `fit_map`.

    It is exact for Gaussian noise, and otherwise Laplace's approximation. It takes the
    hyperparameters as known. Its methods take raw or prepared inputs and a `group` as the layer
    does, leave out the offset, and are differentiable.

    Attributes:
        gp: the layer, with its kernel and with the posterior mode as `beta`. Its m is the fit's
            own, if the layer was given none. Where the fit took the exact GP, it follows the mean
            as closely as its basis can.
        likelihood: the likelihood, with its parameters.
        intercept: the posterior mode of the intercept; 0 from `condition`.
        log_marginal_likelihood: log p(y | hyperparameters), of all the rows so far.
        converged: False if a search failed, or if a traced row was invalid. After an invalid row
            the mean and the marginal likelihood are NaN too.
        resolved: whether the basis holds all that the rows can show, at these hyperparameters. If
            it does not, and was the fit's to size, `converged` is False too.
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
    resolved: Array
    # The rows, if the posterior may be the exact GP's. `_root` is then on the basis `_span`.
    _sites: Sites | None = eqx.field(default=None, repr=False)
    _span: Expansion | None = eqx.field(default=None, static=True, repr=False)

    def mean(self, x: InputsLike, group: Values | None = None) -> Array:
        """The mean at `x`, in the shape that the layer gives."""
        exact = partial(_kriged, Sites.means, self._sites, self._prior, x, group)
        return _either(self._sites, exact, lambda: self.intercept + self.gp(x, group))

    def std(self, x: InputsLike, group: Values | None = None) -> Array:
        """The standard deviation at `x`, without the noise, in the shape of `mean`."""

        def exact() -> Array:
            return _kriged(_exact_deviations, self._sites, self._prior, x, group)

        def in_basis() -> Array:
            rows, shape = locate(self.gp, x)
            index, guard = self.gp._group(group, shape)
            if self._is_large:
                return shaped(_solved_deviations(*self._held("The derivative of std", rows)), shape)
            return shaped(_deviations(self, Places(rows, index)), shape, guard)

        return _either(self._sites, exact, in_basis)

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
        first = Places(rows[0], index1)
        second = Places(rows[1], index2)
        exact = partial(_by_sites, Sites.covariance, self._sites, self._prior, (first, second))
        joint = _either(self._sites, exact, partial(self._covariance, first, second))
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
            z = self._widened(times(self._root, noise.at[:, -1].set(noise[0, -1])))
        draw = _Draw(_moved(self.gp, z), self.intercept + self._spread * z[0, -1])
        return draw if self._sites is None else _exact_draw(self, draw, key)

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
        prior of the new rows, which is close to that once the earlier rows are many. The basis
        cannot grow, so read `resolved`. The arguments are as for `condition`.
        """
        if self._is_large:
            raise too_large("update")
        columns = Columns(y, group, offset, weights, trials, se)
        with beside(self, x, columns):
            return _update(self, read_rows(self.gp, x, self.likelihood, columns))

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

    @property
    def _prior(self) -> Prior:
        return Prior(self.gp, self._spread)

    def _spanned(self) -> HSGP:
        """The layer whose weights `_root` is for."""
        return self.gp if self._span is None else on_basis(self.gp, self._span)

    def _widened(self, z: Array) -> Array:
        """Weights of the `_spanned` layer, (groups, k), as those of `gp`."""
        if self._span is None:
            return z
        weights = embed(z[:, :-1].T, self._span, expansion_of(self.gp))
        return jnp.concatenate([weights.T, z[:, -1:]], axis=1)

    def _weights_root(self) -> Array:
        return scales_of(self._spanned(), self._spread)[:, :, None] * self._root

    def _loadings(self, at: Places) -> Array:
        """Each row's covariance with the whitened weights: (n, k), or else (groups, n, k)."""
        basis = expansion_of(self._spanned()).matrix(self.gp.kernel, at.rows)
        entries = jnp.pad(basis, ((0, 0), (0, 1)), constant_values=1)
        root = self._weights_root()
        if at.group is None:
            return dot(entries[None], root)
        return dot(entries[:, None], root[at.group])[:, 0]

    def _variances(self, at: Places) -> Array:
        """By its basis."""
        groups, k, _ = self._root.shape
        width = k * (groups if at.group is None else k)
        variances = map_rows(
            lambda chunk: jnp.sum(self._loadings(chunk) ** 2, axis=-1).T,
            at,
            max(chunk_entries(_CHUNK_ENTRIES) // width, 1),
        )
        return variances[:, 0] if at.group is None and self.gp.beta.ndim == 1 else variances

    def _covariance(self, first: Places, second: Places) -> Array:
        """By its basis."""
        left = self._loadings(first)
        right = self._loadings(second)
        if first.group is None or second.group is None:
            within = jnp.moveaxis(dot(left, right.mT), 0, -1)
            return within if self.gp.beta.ndim > 1 else within[:, :, 0]
        # Groups share the intercept alone.
        same = first.group[:, None] == second.group[None]
        within = jnp.where(same, dot(left[:, :-1], right[:, :-1].T), 0)
        return within + jnp.outer(left[:, -1], right[:, -1])

    def _judged(self, resolved: Array) -> "Posterior":
        """After a check of its basis."""
        converged = self.converged & resolved if sizes_itself(self.gp) else self.converged
        return replace(self, resolved=self.resolved & resolved, converged=converged)

    def _after(self, found: Gaussian | Solved, converged: Array, bad: Array) -> "Posterior":
        """With its weights moved by `found.z`, and the evidence of more rows."""
        # Added, so that a batch which masks this member keeps finite gradients.
        poison = to_float(nan_unless(~bad.any())) - 1
        z = found.z + poison
        return replace(
            self,
            _root=found.root,
            gp=_moved(self.gp, z),
            intercept=self.intercept + self._spread * found.z[0, -1] + poison,
            log_marginal_likelihood=self.log_marginal_likelihood + found.evidence + poison,
            converged=self.converged & converged & jnp.isfinite(found.evidence) & ~bad.any(),
        )


def prior(
    gp: HSGP, likelihood: Likelihood, mean: Numeric = 0.0, spread: Numeric = 0.0
) -> Posterior:
    """Before any rows, with the intercept N(`mean`, `spread`). It has no root yet."""
    spread, mean, zero = (jnp.asarray(to_float(a)) for a in (spread, mean, 0.0))
    gp = eqx.tree_at(lambda gp: gp.beta, gp, jnp.zeros(gp.beta.shape, zero.dtype))
    return Posterior(zero, spread, gp, likelihood, mean, zero, jnp.array(True), jnp.array(True))


def _root_of(variances: Array) -> Array:
    # The root has no derivative at 0, on the boundary of the domain.
    return jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))


@quick_jit
def _deviations(posterior: Posterior, at: Places) -> Array:
    return by_rows(lambda at, posterior: _root_of(posterior._variances(at)), at, posterior)


def _exact_deviations(sites: Sites, prior: Prior, at: Places) -> Array:
    return _root_of(sites.variances(prior, at))


def _if_active(method: Callable[..., PyTree], held: tuple[Sites, Prior], rest: PyTree) -> PyTree:
    """`method(sites, prior, *rest)`, or zeros for sites that are not active."""
    sites, prior = held
    compute = jax.jit(partial(method, sites, prior, *rest))

    def skip() -> PyTree:
        return jax.tree.map(jnp.zeros_like, compute.eval_shape())

    return jax.lax.cond(sites.active, compute, skip)


@quick_jit
def _by_sites(method: Callable[..., PyTree], sites: Sites, prior: Prior, rest: PyTree) -> PyTree:
    return in_double(partial(_if_active, method), (sites, prior), rest)


def _kriged(
    method: Callable[..., Array],
    sites: Sites | None,
    prior: Prior,
    x: InputsLike,
    group: Values | None,
) -> Array:
    """`method(sites, prior, places)`, in the shape that the layer gives at `x`."""
    rows, shape = locate(prior.gp, x)
    index, guard = prior.gp._group(group, shape)

    def run(at: Places, held: tuple[Sites, Prior]) -> Array:
        rows, valid = without_strays(at.rows)
        values = _by_sites(method, *held, (Places(rows, at.group),))
        return (
            values
            if valid is None
            else poisoned(values.T, jnp.broadcast_to(valid, values.T.shape)).T
        )

    return shaped(by_rows(run, Places(rows, index), (sites, prior)), shape, guard)


def _conditional(
    sites: Sites, prior: Prior, beta: Array, intercept: Array, noise: Array
) -> tuple[Array, Array, Array, Array]:
    """For a draw from the prior: its sites' b and a, and its weights and intercept given them."""
    drawn = intercept + layer_values(prior.gp._with(prior.gp.kernel, beta), *sites.places)
    given = sites.given(prior, drawn, noise)
    coefficients = given.coefficients(prior)
    beta = beta + prior.weights(sites.places, coefficients)
    intercept = sites.level + intercept + prior.spread**2 * coefficients.sum()
    return given.natural, given.solved, beta, intercept


@quick_jit
def _exact_draw(posterior: Posterior, in_basis: _Draw, key: PRNGKeyArray) -> _Draw:
    """A draw by its sites if they are active, and otherwise the one `in_basis`."""
    gp = posterior.gp
    sites = posterior._sites
    assert sites is not None
    weights_key, intercept_key, rows_key = jax.random.split(key, 3)
    beta = jax.random.normal(weights_key, gp.beta.shape, gp.beta.dtype)
    intercept = posterior._spread * jax.random.normal(intercept_key, (), beta.dtype)
    noise = jax.random.normal(rows_key, sites.precision.shape, beta.dtype)
    unconditional = _Draw(gp._with(gp.kernel, beta), intercept)
    drawn = beta, intercept, noise
    natural, solved, beta, intercept = _by_sites(_conditional, sites, posterior._prior, drawn)
    return _Draw(
        gp._with(gp.kernel, jnp.where(sites.active, beta, in_basis.gp.beta)),
        jnp.where(sites.active, intercept, in_basis.intercept),
        unconditional,
        (replace(sites, natural=natural, solved=solved), posterior._prior),
    )


@compiled
def _solved_deviations(precision: Precision, rows: PyTree) -> Array:
    return jnp.sqrt(by_rows(lambda rows, precision: precision.variances(rows), rows, precision))


_solved_covariance = compiled(Precision.covariance)
_solved_draw = compiled(Precision.draw)


def read_rows(gp: HSGP, x: InputsLike, likelihood: Likelihood, columns: Columns) -> Data:
    """For a likelihood whose parameters are known."""
    data = read(gp, x, likelihood, columns)[0]
    log_sigma = getattr(likelihood, "log_sigma", 0.0) if likelihood._link else 0.0
    if not is_traced(log_sigma) and float(log_sigma) == -jnp.inf:
        require_noise(data.known.get("se", namespace(data.y).zeros_like(data.y)), data.weights > 0)
    return data


def _in_basis(posterior: Posterior) -> Posterior:
    """With the covariance that its sites give the weights of its `_span`, if they are active."""
    sites = posterior._sites
    if sites is None:
        return posterior
    gp = posterior._spanned()
    rows, group = sites.places

    def absorb() -> tuple[Array, Array]:
        zeros = jnp.zeros_like(sites.precision)
        design = design_of(
            gp.kernel, expansion_of(gp), rows, sites.precision, group, count_groups(gp)
        )
        responses = Responses(GaussianNoise(), zeros, zeros, sites.precision, {}, zeros)
        laplace = Laplace(design, responses, scales_of(gp, posterior._spread))
        root = laplace.posterior(laplace.mode()).root
        held = frozen(replace(posterior, _root=root))
        ratio = variance_ratio(
            frozen(gp), frozen(sites.places), sites.precision > 0, held._variances
        )
        return root, ratio <= 1

    def keep() -> tuple[Array, Array]:
        return posterior._root, jnp.array(True)

    root, resolved = jax.lax.cond(sites.active, absorb, keep)
    idle = replace(sites, active=jnp.array(False))
    return replace(posterior, _root=root, _sites=idle)._judged(resolved)


@quick_jit
def _update(before: Posterior, data: Data) -> Posterior:
    def run(data: Data, before: Posterior) -> Posterior:
        before = _in_basis(before)
        gp = before.gp
        spanned = before._spanned()
        design = data.design(spanned)
        if before._span is None:
            means = jnp.pad((gp.scales() * gp.beta).reshape(len(gp.beta), -1).T, ((0, 0), (0, 1)))
            expected = design.apply(means)
        else:
            expected = layer_values(gp, data.rows, data.group)
        responses = Responses.of(before.likelihood, data).shifted(before.intercept)
        laplace = Laplace(design, responses.shifted(expected), before._weights_root())
        mode = laplace.mode()
        z, root, evidence = laplace.posterior(mode)
        found = Gaussian(before._widened(times(before._root, z)), dot(before._root, root), evidence)
        # The intercept is rounded, and the rows must not be precise enough to notice.
        precision = laplace.responses.slopes(mode.eta).precision
        sharp = precision.max() * (epsilon() * before.intercept) ** 2 < 0.01
        after = before._after(found, mode.converged & sharp, data.bad)
        places = frozen(Places(data.rows, data.group))
        ratio = variance_ratio(frozen(spanned), places, data.weights > 0, frozen(after)._variances)
        return after._judged(ratio <= 1)

    return on_rows(run, data, before)
