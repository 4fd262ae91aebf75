"""The posterior of one predictor, which its basis holds, or else its rows."""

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
from .._programs import compiled, quick_jit
from ..bases._rows import beside, by_rows, map_rows
from ..conditioning._covariates import Scaling
from ..conditioning._data import (
    Columns,
    Data,
    Places,
    count_groups,
    design_at,
    on_rows,
    read,
    scales_of,
    sizes_itself,
)
from ..conditioning._double import in_double
from ..conditioning._laplace import Gaussian, Laplace
from ..conditioning._large_condition import Solved, too_large, without_derivative
from ..conditioning._resolution import sampled, variance_ratio
from ..conditioning._responses import Responses
from ..conditioning._sites import Prior, Sites, Terms, layer_values, takes_rows
from ..conditioning.designs._linalg import epsilon, times
from ..conditioning.matrix_free._precision import DRAWS, Precision
from ..gp._base import shaped
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, expansion_of, on_basis
from ..gp._nested import embed
from ..gp._points import InputsLike
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import require_noise
from ..likelihoods._continuous import Gaussian as GaussianNoise
from ..reporting._warnings import warn
from ._append import appended
from ._base import Posterior
from ._function import Function, Query, by_sites, either, exact_draw, kriged, term_mask

# The loadings that a CPU or a TPU makes at once, for the sds of many rows.
_CHUNK_ENTRIES = 2**21


@final
class SinglePosterior(Posterior):
    """Its weights z are (groups, k): the layer's, and then those that all groups share."""

    # P, of shape (groups, k, k), with PPᵀ the covariance of z. In a basis that is too large to
    # factor, it is their `Precision` instead.
    _root: Any = eqx.field(repr=False)
    # The prior sds of the standardized coefficients and of the intercept.
    _spreads: Array = eqx.field(repr=False)
    # The rows, if the posterior may be the exact GP's. `_root` is then on the basis `_span`.
    _sites: Sites | None = eqx.field(default=None, repr=False)
    _span: Expansion | None = eqx.field(default=None, static=True, repr=False)

    def mean(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        kriging = None if self._sites is None else (self._sites, self._prior)
        function = Function(self.gp, self.coefficients, self._level, self._scaling, kriging)
        return function(x, group, covariates=covariates, term=term)

    def std(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        query = Query.of(self.gp, self._scaling, x, group, covariates, term)
        if self._is_large:
            held = self._held("The derivative of std", query.places)
            return shaped(_solved_deviations(*held), query.shape)

        def in_basis() -> Array:
            return shaped(_deviations(self, query.places, query.terms), query.shape, query.guard)

        exact = partial(kriged, _exact_deviations, self._sites, self._prior, query)
        return either(self._sites, exact, in_basis)

    def covariance(
        self,
        x1: InputsLike,
        x2: InputsLike | None = None,
        group1: Values | None = None,
        group2: Values | None = None,
        *,
        covariates1: Values | None = None,
        covariates2: Values | None = None,
    ) -> Array:
        if x2 is None:
            x2 = x1
            group2 = group1 if group2 is None else group2
            covariates2 = covariates1 if covariates2 is None else covariates2
        if (group1 is None) != (group2 is None):
            raise ValueError("Give both group1 and group2, or neither.")
        first, _, _, guard1 = Query.of(self.gp, self._scaling, x1, group1, covariates1)
        second, _, _, guard2 = Query.of(self.gp, self._scaling, x2, group2, covariates2)
        groups = count_groups(self.gp) if group1 is None else 1
        require_memory(
            first.size * second.size * groups * self._level.itemsize,
            f"A covariance of {first.size:,} × {second.size:,}",
            "Use std(x) or sample(key), or fewer rows.",
        )
        if self._is_large:
            return self._solved_covariance(first, second)
        exact = partial(by_sites, Sites.covariance, self._sites, self._prior, (first, second))
        joint = either(self._sites, exact, partial(self._covariance, first, second))
        joint = joint if guard1 is None else joint * guard1[:, None]
        return joint if guard2 is None else joint * guard2[None]

    def sample(self, key: PRNGKeyArray) -> Function:
        if self._is_large:
            z = _solved_draw(*self._held("The derivative of a draw in the fit", key))[None]
        else:
            shared = len(self._spreads)
            noise = jax.random.normal(key, self._root.shape[:2], self._root.dtype)
            noise = noise.at[:, -shared:].set(noise[:1, -shared:])
            z = self._widened(times(self._root, noise))
        draw = self._moved(z)
        return draw if self._sites is None else exact_draw(self._sites, self._prior, draw, key)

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
        covariates: Values | None = None,
    ) -> "SinglePosterior":
        if self._is_large:
            raise too_large("update")
        require_same_covariates(self._scaling, covariates)
        columns = Columns(y, group, offset, weights, trials, se, covariates)
        with beside(self, x, columns):
            data = read_rows(self.gp, x, self.likelihood, columns, self._scaling)
            after = _update(self, data)
            if is_traced(after) or after.resolved or not self.resolved:
                return after
            sites = self._sites
            if sites is not None and sites.active and takes_rows(sites.places.size + len(data.y)):
                return _append(self, data)
            warn_of_update()
            return after

    @property
    def _is_large(self) -> bool:
        return isinstance(self._root, Precision)

    @property
    def _prior(self) -> Prior:
        return Prior(self.gp, self._spreads)

    @property
    def _function(self) -> Function:
        """The mean, as far as its basis holds it."""
        return Function(self.gp, self.coefficients, self._level, self._scaling)

    def _moved(self, z: Array) -> Function:
        """That mean, with `z` added to its weights."""
        shared = len(self._spreads)
        beta = self.gp.beta + z[:, :-shared].T.reshape(self.gp.beta.shape)
        function = self._function
        return function.with_weights(beta, function.shared + self._spreads * z[0, -shared:])

    def _held(self, what: str, *arguments: PyTree) -> tuple[Any, ...]:
        """Its precision and the `arguments`, through which a derivative raises."""
        # The precision carries none, but the weights move with all that it depends on.
        _, arguments = without_derivative(what, (self.gp.beta, arguments))
        return self._root, *arguments

    def _solved_covariance(self, first: Places, second: Places) -> Array:
        if min(first.size, second.size) > DRAWS:
            raise too_large(f"A covariance between two sets of over {DRAWS} points")
        if first.size > second.size:
            return self._solved_covariance(second, first).T
        return _solved_covariance(*self._held("The derivative of covariance", first, second))

    def _spanned(self) -> HSGP:
        """The layer whose weights `_root` is for."""
        return self.gp if self._span is None else on_basis(self.gp, self._span)

    def _widened(self, z: Array) -> Array:
        """Weights of the `_spanned` layer as those of `gp`."""
        if self._span is None:
            return z
        weights = embed(z[:, : self._span.size].T, self._span, expansion_of(self.gp))
        return jnp.concatenate([weights.T, z[:, self._span.size :]], axis=1)

    def _weights_root(self) -> Array:
        return scales_of(self._spanned(), self._spreads)[:, :, None] * self._root

    def _loadings(self, at: Places, terms: Terms = None) -> Array:
        """Each row's covariance with the whitened weights: (n, k), or else (groups, n, k)."""
        gp = self._spanned()
        basis = expansion_of(gp).matrix(gp.kernel, at.rows)
        basis = basis if terms is None else basis * term_mask(gp, terms)[None]
        entries = jnp.concatenate([basis, at.columns], axis=1)
        root = self._weights_root()
        if at.group is None:
            return dot(entries[None], root)
        return dot(entries[:, None], root[at.group])[:, 0]

    def _variances(self, at: Places, terms: Terms = None) -> Array:
        """By its basis."""
        groups, k, _ = self._root.shape
        width = k * (groups if at.group is None else k)
        variances = map_rows(
            lambda chunk: jnp.sum(self._loadings(chunk, terms) ** 2, axis=-1).T,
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
        shared = len(self._spreads)
        same = first.group[:, None] == second.group[None]
        within = jnp.where(same, dot(left[:, :-shared], right[:, :-shared].T), 0)
        return within + dot(left[:, -shared:], right[:, -shared:].T)

    def _judged(self, resolved: Array) -> "SinglePosterior":
        """After a check of its basis."""
        converged = self.converged & resolved if sizes_itself(self.gp) else self.converged
        return replace(self, resolved=self.resolved & resolved, converged=converged)

    def _with_shared_variances(self, variances: Array) -> "SinglePosterior":
        """From those of the standardized coefficients and the intercept."""
        assert self._scaling is not None
        return replace(self, coefficient_std=jnp.sqrt(variances[:-1]) / self._scaling.unit)

    def _by_rows(self, sites: Sites, coefficients: Array) -> "SinglePosterior":
        """With these sites, whose mean is k(x)ᵀ `coefficients`, and which the layer follows."""
        prior = self._prior
        beta = prior.weights(sites.places, coefficients)
        shared = prior.spreads**2 * dot(coefficients, sites.places.columns)
        mean = self._function.with_weights(beta, shared.at[-1].add(sites.level))
        after = replace(
            self, gp=mean.gp, _level=mean._level, coefficients=mean.coefficients, _sites=sites
        )
        if self._scaling is None:
            return after
        return after._with_shared_variances(sites.shared_variances(prior))

    def _after(self, found: Gaussian | Solved, converged: Array, bad: Array) -> "SinglePosterior":
        """With its weights moved by `found.z`, and the evidence of more rows."""
        # Added, so that a batch which masks this member keeps finite gradients.
        poison = to_float(nan_unless(~bad.any())) - 1
        moved = self._moved(found.z)
        after = replace(
            self,
            _root=found.root,
            gp=self.gp._with(self.gp.kernel, moved.gp.beta + poison),
            _level=moved._level + poison,
            coefficients=None if moved.coefficients is None else moved.coefficients + poison,
            log_marginal_likelihood=self.log_marginal_likelihood + found.evidence + poison,
            converged=self.converged & converged & jnp.isfinite(found.evidence) & ~bad.any(),
        )
        if self._scaling is None:
            return after
        shared = len(self._spreads)
        if isinstance(found.root, Precision):
            variances = found.root.last_variances(shared)
        else:
            variances = jnp.sum(found.root[0, -shared:] ** 2, axis=1)
        return after._with_shared_variances(self._spreads**2 * variances)


def prior(
    gp: HSGP, likelihood: Likelihood, level: Numeric, spreads: Array, scaling: Scaling | None
) -> SinglePosterior:
    """Before any rows, where `level` is the mean of the intercept. It has no root yet."""
    zero = jnp.asarray(to_float(0.0))
    yes = jnp.array(True)
    gp = gp._with(gp.kernel, jnp.zeros(gp.beta.shape, zero.dtype))
    none = None if scaling is None else jnp.zeros(len(spreads) - 1, zero.dtype)
    level = jnp.asarray(to_float(level))
    return SinglePosterior(
        level, scaling, gp, likelihood, none, none, zero, yes, yes, zero, spreads
    )


def root_of(variances: Array) -> Array:
    """The square root, with a derivative at 0 too, as on the boundary of the domain."""
    return jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))


@quick_jit
def _deviations(posterior: SinglePosterior, at: Places, terms: Terms) -> Array:
    return by_rows(lambda at, posterior: root_of(posterior._variances(at, terms)), at, posterior)


def _exact_deviations(sites: Sites, prior: Prior, at: Places, terms: Terms) -> Array:
    return root_of(sites.variances(prior, at, terms))


@compiled
def _solved_deviations(precision: Precision, at: Places) -> Array:
    return jnp.sqrt(by_rows(lambda at, held: held.variances((at.rows, at.columns)), at, precision))


@compiled
def _solved_covariance(precision: Precision, first: Places, second: Places) -> Array:
    return precision.covariance((first.rows, first.columns), (second.rows, second.columns))


_solved_draw = compiled(Precision.draw)


def require_same_covariates(scaling: Scaling | None, covariates: Values | None) -> None:
    if (scaling is None) != (covariates is None):
        raise ValueError("update needs covariates= if the fit had them, and otherwise takes none.")


def warn_of_update() -> None:
    warn(
        "With these rows the posterior shows more detail than its basis holds, and update cannot "
        "grow that. Fit all the rows again, or start from a layer with a larger m."
    )


def read_rows(
    gp: HSGP,
    x: InputsLike,
    likelihood: Likelihood,
    columns: Columns,
    scaling: Scaling | None = None,
) -> Data:
    """For a likelihood whose parameters are known."""
    data = read(gp, x, likelihood, columns, scaling=scaling)[0]
    log_sigma = getattr(likelihood, "log_sigma", 0.0) if likelihood._link else 0.0
    if not is_traced(log_sigma) and float(log_sigma) == -jnp.inf:
        require_noise(data.known.get("se", namespace(data.y).zeros_like(data.y)), data.weights > 0)
    return data


def _in_basis(posterior: SinglePosterior) -> SinglePosterior:
    """With the covariance that its sites give the weights of its `_span`, if they are active."""
    sites = posterior._sites
    if sites is None:
        return posterior
    gp = posterior._spanned()

    def absorb() -> tuple[Array, Array]:
        zeros = jnp.zeros_like(sites.precision)
        design = design_at(gp, sites.places, sites.precision)
        responses = Responses(GaussianNoise(), zeros, zeros, sites.precision, {}, zeros)
        laplace = Laplace(design, responses, scales_of(gp, posterior._spreads))
        root = laplace.posterior(laplace.mode()).root
        held, layer, places = frozen((replace(posterior, _root=root), gp, sites.places))
        return root, variance_ratio(
            layer, places, sites.precision > 0, held._variances(sampled(places))
        ) <= 1

    def keep() -> tuple[Array, Array]:
        return posterior._root, jnp.array(True)

    root, resolved = jax.lax.cond(sites.active, absorb, keep)
    idle = replace(sites, active=jnp.array(False))
    return replace(posterior, _root=root, _sites=idle)._judged(resolved)


@quick_jit
def _update(before: SinglePosterior, data: Data) -> SinglePosterior:
    def run(data: Data, before: SinglePosterior) -> SinglePosterior:
        before = _in_basis(before)
        gp = before.gp
        spanned = before._spanned()
        design = data.design(spanned)
        # The level is kept apart, since it may be far larger than the rest.
        shared = before._function.shared.at[-1].set(0)
        if before._span is None:
            weights = (gp.scales() * gp.beta).reshape(len(gp.beta), -1).T
            every = jnp.broadcast_to(shared[None], (len(weights), len(shared)))
            expected = design.apply(jnp.concatenate([weights, every], axis=1))
        else:
            expected = layer_values(gp, data.places) + dot(data.places.columns, shared)
        responses = Responses.of(before.likelihood, data).shifted(before._level)
        laplace = Laplace(design, responses.shifted(expected), before._weights_root())
        mode = laplace.mode()
        z, root, evidence = laplace.posterior(mode)
        found = Gaussian(before._widened(times(before._root, z)), dot(before._root, root), evidence)
        # The intercept is rounded, and the rows must not be precise enough to notice.
        precision = laplace.responses.slopes(mode.eta).precision
        sharp = precision.max() * (epsilon() * before._level) ** 2 < 0.01
        after = before._after(found, mode.converged & sharp, data.bad)
        held, layer, places = frozen((after, spanned, data.places))
        variances = held._variances(sampled(places))
        return after._judged(variance_ratio(layer, places, data.weights > 0, variances) <= 1)

    return on_rows(run, data, before)


@quick_jit
def _append(before: SinglePosterior, data: Data) -> SinglePosterior:
    def run(arguments: tuple[Data, SinglePosterior], _: None) -> SinglePosterior:
        data, before = arguments
        assert before._sites is not None
        sites, evidence, converged = appended(before._sites, before._prior, before.likelihood, data)
        return replace(
            before._by_rows(sites, sites.coefficients(before._prior)),
            log_marginal_likelihood=before.log_marginal_likelihood + evidence,
            converged=before.converged & converged & jnp.isfinite(evidence),
        )

    return on_rows(lambda *arguments: in_double(run, arguments), data, before)
