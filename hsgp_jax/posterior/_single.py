"""The posterior of one predictor.

Its mean is always held by its layer's `beta`, its level and its coefficients. Its covariance takes
one of three forms, and each method chooses among them:

    a basis         `_root` is a root of the weights' covariance (`_basis_covariance`).
    a large basis   `_root` is their precision as an operator, and each question takes a solve.
    the exact GP    `_sites` are active, and give the mean too (`conditioning/_sites`).

An `update` may not change any shape. So it first moves active sites into a basis, and then applies
Laplace's method to the new rows, with the posterior so far as their prior.
"""

from dataclasses import replace
from functools import partial
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import Numeric, Values, dot, is_traced, namespace, nan_unless, to_float
from .._memory import require_memory
from .._programs import compiled, quick_jit
from ..bases._rows import beside, by_rows
from ..conditioning._covariates import Scaling
from ..conditioning._data import (
    Data,
    Places,
    RowArguments,
    count_groups,
    design_at,
    on_cleaned_rows,
    read,
    scales_of,
    sizes_itself,
)
from ..conditioning._double import in_double
from ..conditioning._laplace import BasisLaplace, WeightGaussian
from ..conditioning._large_condition import (
    LargeGaussian,
    half_log_determinant,
    too_large,
    without_derivative,
)
from ..conditioning._responses import TracedResponses
from ..conditioning._sites import GaussianSites, PredictorPrior, Terms, affords_exact, layer_values
from ..conditioning.designs._base import DesignMatrix
from ..conditioning.designs._linalg import block_matvec, epsilon
from ..conditioning.matrix_free._precision import DRAWS, Precision
from ..gp._base import shaped
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, expansion_of, on_basis
from ..gp._nested import embed
from ..gp._points import InputsLike
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import require_noise
from ..likelihoods._continuous import Gaussian as GaussianNoise
from ..reporting._warnings import BasisWarning, warn
from ._append import append_sites
from ._base import Posterior
from ._basis_covariance import WeightCovariance
from ._function import (
    PosteriorFunction,
    PosteriorQuery,
    answer_by_sites,
    call_if_active,
    exact_draw,
    exact_or_basis,
)

# The square of the intercept's rounding may be this share of a new row's variance: 0.1 of its sd.
_ROUNDING_VARIANCE_SHARE = 0.01


@final
class SinglePosterior(Posterior):
    """A `Posterior` whose weights z are (groups, k): the layer's, and then the shared ones."""

    # P, of shape (groups, k, k), with PPᵀ the covariance of z; or for a large basis a `Precision`.
    _root: Any = eqx.field(repr=False)
    # The prior sds of the standardized coefficients and of the intercept.
    _spreads: Array = eqx.field(repr=False)
    # The rows, if the posterior may be the exact GP's.
    _sites: GaussianSites | None = eqx.field(default=None, repr=False)
    # With sites, `gp` has a fine basis that can follow them, and `_root` is on this smaller one.
    _span: Expansion | None = eqx.field(default=None, static=True, repr=False)

    @classmethod
    def _before_rows(
        cls,
        gp: HSGP,
        likelihood: Likelihood,
        level: Numeric,
        spreads: Array,
        scaling: Scaling | None,
    ) -> "SinglePosterior":
        """The prior, where `level` is the mean of the intercept. It has no root yet."""
        zero = jnp.asarray(to_float(0.0))
        no_effects = None if scaling is None else jnp.zeros(len(spreads) - 1, zero.dtype)
        return cls(
            _level=jnp.asarray(to_float(level)),
            _scaling=scaling,
            gp=gp._with(gp.kernel, jnp.zeros(gp.beta.shape, zero.dtype)),
            likelihood=likelihood,
            coefficients=no_effects,
            coefficient_std=no_effects,
            _evidence=zero,
            converged=jnp.array(True),
            resolved=jnp.array(True),
            _root=zero,
            _spreads=spreads,
        )

    @property
    def log_marginal_likelihood(self) -> Array:
        if self._is_large:
            return self._evidence - half_log_determinant(self._root)
        return self._evidence

    def mean(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        kriging = None if self._sites is None else (self._sites, self._prior)
        mean = PosteriorFunction(self.gp, self.coefficients, self._level, self._scaling, kriging)
        return mean(x, group, covariates=covariates, term=term)

    def std(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        query = PosteriorQuery.of(self.gp, self._scaling, x, group, covariates, term)
        if self._is_large:
            places = self._refusing_derivative("The derivative of std", query.places)
            return shaped(_large_std(self._root, places), query.shape)

        def in_basis() -> Array:
            return shaped(_basis_std(self, query.places, query.terms), query.shape, query.guard)

        exact = partial(answer_by_sites, _exact_std, self._sites, self._prior, query)
        return exact_or_basis(self._sites, exact, in_basis)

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

        first = PosteriorQuery.of(self.gp, self._scaling, x1, group1, covariates1)
        second = PosteriorQuery.of(self.gp, self._scaling, x2, group2, covariates2)
        places = (first.places, second.places)
        groups = count_groups(self.gp) if group1 is None else 1
        require_memory(
            first.places.size * second.places.size * groups * self._level.itemsize,
            f"A covariance of {first.places.size:,} × {second.places.size:,}",
            "Use std(x) or sample(key), or fewer rows.",
        )
        if self._is_large:
            return self._covariance_by_solves(*places)

        exact = partial(call_if_active, GaussianSites.covariance, self._sites, self._prior, places)
        in_basis = partial(self._basis_covariance.between, *places)
        covariance = exact_or_basis(self._sites, exact, in_basis)
        if first.guard is not None:
            covariance = covariance * first.guard[:, None]
        if second.guard is not None:
            covariance = covariance * second.guard[None]
        return covariance

    def sample(self, key: PRNGKeyArray) -> PosteriorFunction:
        if self._is_large:
            key = self._refusing_derivative("The derivative of a draw in the fit", key)
            return self._mean_moved_by(_large_draw(self._root, key)[None])

        # Every group takes the first one's noise for the weights that they share.
        shared = len(self._spreads)
        noise = jax.random.normal(key, self._root.shape[:2], self._root.dtype)
        noise = noise.at[:, -shared:].set(noise[:1, -shared:])

        draw = self._mean_moved_by(self._from_span(block_matvec(self._root, noise)))
        if self._sites is None:
            return draw
        return exact_draw(self._sites, self._prior, draw, key)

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

        columns = RowArguments(y, group, offset, weights, trials, se, covariates)
        with beside(self, x, columns):
            data = read_rows(self.gp, x, self.likelihood, columns, self._scaling)
            after = _update_in_basis(self, data)
            if is_traced(after) or after.resolved or not self.resolved:
                return after

            # The basis does not hold these rows. Outside a trace, the exact GP can grow instead.
            sites = self._sites
            if sites is not None and sites.active:
                total_rows = sites.places.size + len(data.y)
                if affords_exact(total_rows):
                    return _update_exactly(self, data)
            warn_of_update()
            return after

    @property
    def _is_large(self) -> bool:
        return isinstance(self._root, Precision)

    @property
    def _prior(self) -> PredictorPrior:
        return PredictorPrior(self.gp, self._spreads)

    @property
    def _basis_mean(self) -> PosteriorFunction:
        """The mean, as far as the layer's basis holds it."""
        return PosteriorFunction(self.gp, self.coefficients, self._level, self._scaling)

    @property
    def _basis_covariance(self) -> WeightCovariance:
        """The covariance that `_root` gives, unless the basis is large."""
        gp = self.gp if self._span is None else on_basis(self.gp, self._span)
        return WeightCovariance(gp, self._spreads, self._root)

    def _weights_root(self) -> Array:
        """A root of the covariance of the weights in their own units, (groups, k, k)."""
        return self._basis_covariance.weights_root()

    def _from_span(self, z: Array) -> Array:
        """From weights in the basis of `_root` to weights in the basis of `gp`."""
        if self._span is None:
            return z
        size = self._span.size
        own = embed(z[:, :size].T, self._span, expansion_of(self.gp)).T
        return jnp.concatenate([own, z[:, size:]], axis=1)

    def _mean_moved_by(self, z: Array) -> PosteriorFunction:
        """The `_basis_mean`, with (groups, k) standardized weights `z` added to its own."""
        shared = len(self._spreads)
        mean = self._basis_mean
        beta = self.gp.beta + z[:, :-shared].T.reshape(self.gp.beta.shape)
        return mean.with_weights(beta, mean.shared + self._spreads * z[0, -shared:])

    def _refusing_derivative(self, what: str, arguments: PyTree) -> PyTree:
        """The `arguments`, such that a derivative in them or in the fit raises, naming `what`."""
        # The precision carries no derivative, but the weights move with all that it depends on.
        _, arguments = without_derivative(what, (self.gp.beta, arguments))
        return arguments

    def _covariance_by_solves(self, first: Places, second: Places) -> Array:
        """For a large basis. It takes a solve for each point of the smaller set."""
        if min(first.size, second.size) > DRAWS:
            raise too_large(f"A covariance between two sets of over {DRAWS} points")
        if first.size > second.size:
            return self._covariance_by_solves(second, first).T

        places = self._refusing_derivative("The derivative of covariance", (first, second))
        return _large_covariance(self._root, *places)

    def _with_verdict(self, resolved: Array) -> "SinglePosterior":
        """After a check of its basis. A basis that the fit chose must pass for it to converge."""
        converged = self.converged & resolved if sizes_itself(self.gp) else self.converged
        return replace(self, resolved=self.resolved & resolved, converged=converged)

    def _with_shared_variances(self, variances: Array) -> "SinglePosterior":
        """With `coefficient_std`, from the (p + 1,) variances of the shared weights."""
        assert self._scaling is not None
        return replace(self, coefficient_std=jnp.sqrt(variances[:-1]) / self._scaling.unit)

    def _with_sites(self, sites: GaussianSites, coefficients: Array) -> "SinglePosterior":
        """With these sites, whose mean is k(x)ᵀ `coefficients`, and a layer that follows that."""
        prior = self._prior
        beta = prior.weights(sites.places, coefficients)
        shared = prior.shared_weights(sites.places, coefficients).at[-1].add(sites.level)
        mean = self._basis_mean.with_weights(beta, shared)

        after = replace(
            self, gp=mean.gp, _level=mean._level, coefficients=mean.coefficients, _sites=sites
        )
        if self._scaling is None:
            return after
        return after._with_shared_variances(sites.shared_variances(prior))

    def _with_weights(
        self, found: WeightGaussian | LargeGaussian, converged: Array, bad: Array
    ) -> "SinglePosterior":
        """After more rows, which move the weights by `found.z` and give them `found.root`.

        If any of those rows is `bad`, the mean and the evidence become NaN.
        """
        is_valid = ~bad.any()
        # Added, so that a batch which masks this member keeps finite gradients.
        poison = to_float(nan_unless(is_valid)) - 1
        mean = self._mean_moved_by(found.z)
        after = replace(
            self,
            _root=found.root,
            gp=self.gp._with(self.gp.kernel, mean.gp.beta + poison),
            _level=mean._level + poison,
            coefficients=None if mean.coefficients is None else mean.coefficients + poison,
            _evidence=self._evidence + found.evidence + poison,
            converged=self.converged & converged & jnp.isfinite(found.evidence) & is_valid,
        )
        if self._scaling is None:
            return after

        shared = len(self._spreads)
        if isinstance(found.root, Precision):
            variances = found.root.last_variances(shared)
        else:
            variances = jnp.sum(found.root[0, -shared:] ** 2, axis=1)
        return after._with_shared_variances(self._spreads**2 * variances)


def root_of(variances: Array) -> Array:
    """The square root, with a derivative at 0 too, as on the boundary of the domain."""
    is_zero = variances == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, variances)))


@quick_jit
def _basis_std(posterior: SinglePosterior, at: Places, terms: Terms) -> Array:
    def std(at: Places, posterior: SinglePosterior) -> Array:
        return root_of(posterior._basis_covariance.variances(at, terms))

    return by_rows(std, at, posterior)


def _exact_std(sites: GaussianSites, prior: PredictorPrior, at: Places, terms: Terms) -> Array:
    return root_of(sites.variances(prior, at, terms))


@compiled
def _large_std(precision: Precision, at: Places) -> Array:
    def variances(at: Places, precision: Precision) -> Array:
        return precision.variances((at.rows, at.columns))

    return jnp.sqrt(by_rows(variances, at, precision))


@compiled
def _large_covariance(precision: Precision, first: Places, second: Places) -> Array:
    return precision.covariance((first.rows, first.columns), (second.rows, second.columns))


_large_draw = compiled(Precision.draw)


def require_same_covariates(scaling: Scaling | None, covariates: Values | None) -> None:
    if (scaling is None) != (covariates is None):
        raise ValueError("update needs covariates= if the fit had them, and otherwise takes none.")


def warn_of_update() -> None:
    message = (
        "With these rows the posterior shows more detail than its basis holds, and update cannot "
        "grow that. Fit all the rows again, or start from a layer with a larger m."
    )
    warn(BasisWarning(message))


def read_rows(
    gp: HSGP,
    x: InputsLike,
    likelihood: Likelihood,
    columns: RowArguments,
    scaling: Scaling | None = None,
) -> Data:
    """Check the rows for a likelihood whose parameters are known. With σ = 0, each needs an se."""
    data, _ = read(gp, x, likelihood, columns, scaling=scaling)

    log_sigma = getattr(likelihood, "log_sigma", 0.0) if likelihood._link else 0.0
    if not is_traced(log_sigma) and float(log_sigma) == -jnp.inf:
        se = data.known.get("se", namespace(data.y).zeros_like(data.y))
        require_noise(se, data.weights > 0)
    return data


def _sites_into_basis(posterior: SinglePosterior) -> SinglePosterior:
    """With its sites no longer active, and the covariance that they gave in `_root`."""
    sites = posterior._sites
    if sites is None:
        return posterior
    covariance = posterior._basis_covariance

    def absorb() -> tuple[Array, Array]:
        # The covariance depends on the sites' precisions alone, so their values may be zero.
        zeros = jnp.zeros_like(sites.precision)
        responses = TracedResponses(
            GaussianNoise(), y=zeros, offset=zeros, weights=sites.precision, known={}, start=zeros
        )
        design = design_at(covariance.gp, sites.places, sites.precision)
        laplace = BasisLaplace(design, responses, scales_of(covariance.gp, covariance.spreads))

        root = laplace.posterior(laplace.mode()).root
        return root, covariance._replace(root=root).is_resolved(sites.places, sites.precision > 0)

    def keep() -> tuple[Array, Array]:
        return posterior._root, jnp.array(True)

    root, resolved = jax.lax.cond(sites.active, absorb, keep)
    inactive = replace(sites, active=jnp.array(False))
    return replace(posterior, _root=root, _sites=inactive)._with_verdict(resolved)


def _mean_less_level(posterior: SinglePosterior, data: Data, design: DesignMatrix) -> Array:
    """The mean at new rows, (n,), but for the level, which may be far larger than the rest."""
    gp = posterior.gp
    shared = posterior._basis_mean.shared.at[-1].set(0)
    if posterior._span is not None:
        # The `design` is on a smaller basis than the mean.
        places = data.places
        return layer_values(gp, places) + dot(places.columns, shared)

    own = (gp.scales() * gp.beta).reshape(len(gp.beta), -1).T
    shared_copies = jnp.broadcast_to(shared[None], (len(own), len(shared)))
    return design.apply(jnp.concatenate([own, shared_copies], axis=1))


@quick_jit
def _update_in_basis(before: SinglePosterior, data: Data) -> SinglePosterior:
    """Laplace's method on the new rows, for weights v with z = (mean so far) + Pv."""

    def run(data: Data, before: SinglePosterior) -> SinglePosterior:
        before = _sites_into_basis(before)
        covariance = before._basis_covariance
        design = data.design(covariance.gp)
        responses = TracedResponses.of(before.likelihood, data).shifted(before._level)
        responses = responses.shifted(_mean_less_level(before, data, design))

        laplace = BasisLaplace(design, responses, covariance.weights_root())
        mode = laplace.mode()
        found = laplace.posterior(mode)
        move = before._from_span(block_matvec(before._root, found.z))
        root = dot(before._root, found.root)

        # The intercept is rounded, and the rows must not be precise enough to notice.
        precision = responses.slopes(mode.eta).precision
        squared_rounding = (epsilon() * before._level) ** 2
        keeps_digits = precision.max() * squared_rounding < _ROUNDING_VARIANCE_SHARE

        converged = mode.converged & keeps_digits
        after = before._with_weights(
            WeightGaussian(move, root, found.evidence), converged, data.bad
        )
        resolved = after._basis_covariance.is_resolved(data.places, data.weights > 0)
        return after._with_verdict(resolved)

    return on_cleaned_rows(run, data, before)


@quick_jit
def _update_exactly(before: SinglePosterior, data: Data) -> SinglePosterior:
    """Give the new rows sites of their own, beside the active ones of `before`."""

    def run(arguments: tuple[Data, SinglePosterior], _: None) -> SinglePosterior:
        data, before = arguments
        assert before._sites is not None
        prior = before._prior
        sites, evidence, converged = append_sites(before._sites, prior, before.likelihood, data)
        return replace(
            before._with_sites(sites, sites.coefficients(prior)),
            _evidence=before._evidence + evidence,
            converged=before.converged & converged & jnp.isfinite(evidence),
        )

    return on_cleaned_rows(lambda *arguments: in_double(run, arguments), data, before)
