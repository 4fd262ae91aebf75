"""The posterior of several predictors, with the covariance between them.

The weights are Normal(z, PPᵀ). So at any point predictor k is its mean, plus its loadings (its
features times its rows of P) times standard normal noise, plus any remainder beyond its anchors.
An update takes that Gaussian as the prior of Laplace's method on the new rows.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Values, dot, frozen, is_traced
from .._memory import require_memory
from .._programs import quick_jit
from ..bases._rows import beside, map_rows
from ..conditioning._data import Data, Places, RowArguments, on_cleaned_rows, sizes_itself
from ..conditioning._double import in_double
from ..conditioning._laplace import WeightGaussian
from ..conditioning._resolution import VARIANCE_SHARE, sampled, variance_ratio
from ..conditioning._sites import Terms
from ..gp._points import InputsLike
from ..likelihoods._base import Likelihood
from ..posterior._base import Posterior
from ..posterior._single import require_same_covariates, root_of, warn_of_update
from ._function import JointFunction, answer, call_in_double
from ._laplace import JointLaplace, in_chunks
from ._predictor import chunk_rows, fitted_places
from ._rows import JointResponses, read_jointly


@final
class JointPosterior(Posterior):
    """The `Posterior` of a tuple of layers, which documents the public methods."""

    _mean: JointFunction = eqx.field(repr=False)
    _root: Array = eqx.field(repr=False)  # P, (p, p)

    @classmethod
    def of(
        cls,
        mean: JointFunction,
        root: Array,
        likelihood: Likelihood,
        evidence: Array,
        converged: Array,
    ) -> "JointPosterior":
        """Assemble the posterior. It counts as resolved until `_judged` says otherwise."""
        return cls(
            _level=mean._level,
            _scaling=mean._scaling,
            gp=mean.gp,
            likelihood=likelihood,
            coefficients=mean.coefficients,
            coefficient_std=_coefficient_std(mean, root),
            _evidence=evidence,
            converged=converged & jnp.isfinite(evidence),
            resolved=jnp.array(True),
            _mean=mean,
            _root=root,
        )

    def mean(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        return self._mean(x, group, covariates=covariates, term=term)

    def std(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        covariates: Values | None = None,
        term: int | None = None,
    ) -> Array:
        query = self._mean._query(x, group, covariates, term)
        return answer(JointPosterior._deviations, self, query)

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
            if covariates2 is None:
                covariates2 = covariates1

        first = self._mean._query(x1, group1, covariates1).places
        second = self._mean._query(x2, group2, covariates2).places
        n1 = first[0].size
        n2 = second[0].size
        require_memory(
            8 * n1 * n2 * len(self.gp) ** 2,
            f"A covariance of {n1:,} × {n2:,}",
            "Use std(x) or sample(key), or fewer rows.",
        )
        return call_in_double(JointPosterior._covariance, self, (first, second))

    def sample(self, key: PRNGKeyArray) -> JointFunction:
        weights_key, *layer_keys = jax.random.split(key, len(self.gp) + 1)
        noise = jax.random.normal(weights_key, self._mean._z.shape, self._root.dtype)
        z = self._mean._z + dot(self._root, noise)

        prior_betas: list[Array | None] = []
        for layer_key, gp, anchors in zip(layer_keys, self.gp, self._mean._anchors, strict=True):
            if anchors is None:
                prior_betas.append(None)
            else:
                prior_betas.append(jax.random.normal(layer_key, gp.beta.shape, noise.dtype))
        return call_in_double(JointFunction._drawn, self._mean, (z, tuple(prior_betas)))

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
    ) -> "JointPosterior":
        require_same_covariates(self._scaling, covariates)
        columns = RowArguments(y, group, offset, weights, trials, se, covariates)
        with beside(self, x, columns):
            data = read_jointly(self.gp, x, self.likelihood, columns, self._scaling)
            updated = _update(self, data)

        if not is_traced(updated) and self.resolved and not updated.resolved:
            warn_of_update()
        return updated

    def _loadings_function(
        self, terms: Terms = None
    ) -> Callable[[tuple[Places, ...]], tuple[Array, Array]]:
        """Return a function from places to (n, K, p) loadings and (n, K) remainders' variances.

        It factors the covariances of any anchors once, however many chunks it is called on.
        """
        predictors = self._mean._predictors
        lowers = [predictor.lower() for predictor in predictors]
        roots = self._mean._split(self._root)

        def loadings_at(places: tuple[Places, ...]) -> tuple[Array, Array]:
            loadings = []
            remainders = []
            for k, predictor in enumerate(predictors):
                features = predictor.features(lowers[k], places[k], terms)
                loadings.append(dot(features, roots[k]))
                remainders.append(predictor.remainder(features, places[k], terms))
            return jnp.stack(loadings, axis=1), jnp.stack(remainders, axis=1)

        return loadings_at

    def _deviations(self, places: tuple[Places, ...], terms: Terms) -> Array:
        """Return each predictor's sd, (n, K)."""
        loadings_at = self._loadings_function(terms)

        def variances(chunk: tuple[Places, ...]) -> Array:
            loadings, remainders = loadings_at(chunk)
            return jnp.sum(loadings**2, axis=2) + remainders

        entries_per_row = len(self._root) * len(places)
        return root_of(map_rows(variances, places, chunk_rows(entries_per_row)))

    def _covariance(self, first: tuple[Places, ...], second: tuple[Places, ...]) -> Array:
        """Return the covariance between two sets of places, (n1, n2, K, K)."""
        loadings_at = self._loadings_function()
        first_loadings, _ = loadings_at(first)
        second_loadings, _ = loadings_at(second)
        covariance = jnp.einsum(
            "iak,jbk->ijab", first_loadings, second_loadings, precision="highest"
        )

        for k, predictor in enumerate(self._mean._predictors):
            if predictor.anchors is None:
                continue
            lower = predictor.lower()
            first_features = predictor.features(lower, first[k])
            second_features = predictor.features(lower, second[k])
            explained = dot(first_features, second_features.T)
            remainder = predictor.prior.covariance(first[k], second[k]) - explained
            covariance = covariance.at[:, :, k, k].add(remainder)
        return covariance

    def _conditional_variances(self, places: tuple[Places, ...]) -> tuple[Array, Array]:
        """Return each predictor's variance given the others there, and its remainder's: (n, K).

        The rows may tell only the differences of the predictors, and a basis must hold those.
        """
        loadings, remainders = self._loadings_function()(places)
        covariances = jnp.sum(loadings[:, :, None] * loadings[:, None], axis=3)
        marginal = jnp.diagonal(covariances, axis1=1, axis2=2)

        # A row at a time, since jaxlib's batched LAPACK calls can deadlock.
        precisions = jax.lax.map(lambda matrix: jnp.diagonal(jnp.linalg.inv(matrix)), covariances)
        return jnp.where(precisions > 0, 1 / precisions, marginal), remainders

    def _judged(self, resolved: list[Array]) -> "JointPosterior":
        """Return a copy that records whether each predictor's basis is `resolved`.

        A fit has not converged if a basis that was its own to size falls short.
        """
        converged = self.converged
        for gp, is_resolved in zip(self.gp, resolved, strict=True):
            if sizes_itself(gp):
                converged = converged & is_resolved

        all_resolved = self.resolved & jnp.stack(resolved).all()
        return replace(self, converged=converged, resolved=all_resolved)


def _coefficient_std(mean: JointFunction, root: Array) -> Array | None:
    """Return the sds of the covariates' effects, (covariates, K), or None if there are none."""
    if mean._scaling is None:
        return None

    weight_sds = []
    for predictor, own_root in zip(mean._predictors, mean._split(root), strict=True):
        coefficient_rows = own_root[predictor.gp_size : -1]
        weight_sds.append(jnp.linalg.norm(coefficient_rows, axis=1))

    standardized_sds = mean._spreads[:, :-1] * jnp.stack(weight_sds)
    return standardized_sds.T / mean._scaling.unit[:, None]


def poisoned_if(bad: Array, gaussian: WeightGaussian) -> WeightGaussian:
    """Return the Gaussian, with NaN as its mean and its evidence if it is `bad`."""
    # Added, so that a batch which masks this member keeps finite gradients.
    poison = jnp.where(bad, jnp.nan, 0)
    return WeightGaussian(gaussian.z + poison, gaussian.root, gaussian.evidence + poison)


def _resolved_at(posterior: JointPosterior, data: Data) -> list[Array]:
    """Return whether each predictor's features hold what the posterior knows at these rows."""
    rows = sampled((fitted_places(data), data.weights > 0))
    posterior, (places, seen) = frozen((posterior, rows))
    variances, remainders = posterior._conditional_variances(places)

    resolved = []
    for k, predictor in enumerate(posterior._mean._predictors):
        if predictor.anchors is None:
            ratio = variance_ratio(predictor.gp, places[k], seen, variances[:, k])
        else:
            remainder_shares = jnp.where(seen, remainders[:, k] / variances[:, k], 0)
            ratio = remainder_shares.max() / VARIANCE_SHARE
        resolved.append(ratio <= 1)
    return resolved


@quick_jit
def _update(before: JointPosterior, data: Data) -> JointPosterior:
    def run(arguments: tuple[Data, JointPosterior], _: None) -> JointPosterior:
        data, before = arguments
        mean = before._mean
        places = fitted_places(data)
        features = []
        for predictor, own_places in zip(mean._predictors, places, strict=True):
            features.append(in_chunks(predictor.features(predictor.lower(), own_places)))

        # The new weights are those that are standard normal under the earlier posterior.
        responses = JointResponses.of(before.likelihood, data).shifted(mean._values(places))
        laplace = JointLaplace(tuple(features), before._root, responses)
        mode = laplace.mode()
        gaussian = poisoned_if(data.bad.any(), laplace.centered(laplace.posterior(mode)))

        after = JointPosterior.of(
            mean=mean._at(mean._z + dot(before._root, gaussian.z)),
            root=dot(before._root, gaussian.root),
            likelihood=before.likelihood,
            evidence=before._evidence + gaussian.evidence,
            converged=before.converged & mode.converged,
        )
        resolved = [before.resolved & is_resolved for is_resolved in _resolved_at(after, data)]
        return after._judged(resolved)

    return on_cleaned_rows(lambda *arguments: in_double(run, arguments), data, before)
