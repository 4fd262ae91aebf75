"""The posterior of several predictors, with the covariance between them."""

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
from ..conditioning._data import Columns, Data, Places, on_rows, sizes_itself
from ..conditioning._double import in_double
from ..conditioning._laplace import Gaussian
from ..conditioning._resolution import VARIANCE_SHARE, sampled, variance_ratio
from ..conditioning._sites import Terms
from ..gp._points import InputsLike
from ..likelihoods._base import Likelihood
from ..posterior._base import Posterior
from ..posterior._single import require_same_covariates, root_of, warn_of_update
from ._function import JointFunction, answer, doubled
from ._laplace import JointLaplace, in_chunks
from ._predictor import chunk_rows, each_places
from ._rows import JointResponses, read_jointly


@final
class JointPosterior(Posterior):
    _mean: JointFunction = eqx.field(repr=False)
    _root: Array = eqx.field(repr=False)  # P, with PPᵀ the covariance of the weights

    @classmethod
    def of(
        cls,
        mean: JointFunction,
        root: Array,
        likelihood: Likelihood,
        evidence: Array,
        converged: Array,
    ) -> "JointPosterior":
        std = None
        if mean._scaling is not None:
            pairs = zip(mean._predictors, mean._split(root), strict=True)
            norms = [jnp.linalg.norm(rows[each.own : -1], axis=1) for each, rows in pairs]
            std = (mean._spreads[:, :-1] * jnp.stack(norms)).T / mean._scaling.unit[:, None]
        converged = converged & jnp.isfinite(evidence)
        public = mean.gp, likelihood, mean.coefficients, std, evidence, converged, jnp.array(True)
        return cls(mean._level, mean._scaling, *public, mean, root)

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
            covariates2 = covariates1 if covariates2 is None else covariates2
        first = self._mean._query(x1, group1, covariates1).places
        second = self._mean._query(x2, group2, covariates2).places
        require_memory(
            8 * first[0].size * second[0].size * len(self.gp) ** 2,
            f"A covariance of {first[0].size:,} × {second[0].size:,}",
            "Use std(x) or sample(key), or fewer rows.",
        )
        return doubled(JointPosterior._covariance, self, (first, second))

    def sample(self, key: PRNGKeyArray) -> JointFunction:
        weights_key, *keys = jax.random.split(key, len(self.gp) + 1)
        noise = jax.random.normal(weights_key, self._mean._z.shape, self._root.dtype)
        unconditional = tuple(
            None if anchors is None else jax.random.normal(key, gp.beta.shape, noise.dtype)
            for key, gp, anchors in zip(keys, self.gp, self._mean._anchors, strict=True)
        )
        z = self._mean._z + dot(self._root, noise)
        return doubled(JointFunction._drawn, self._mean, (z, unconditional))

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
        columns = Columns(y, group, offset, weights, trials, se, covariates)
        with beside(self, x, columns):
            after = _update(self, read_jointly(self.gp, x, self.likelihood, columns, self._scaling))
        if not is_traced(after) and self.resolved and not after.resolved:
            warn_of_update()
        return after

    def _reader(self, terms: Terms = None) -> Callable[[tuple[Places, ...]], tuple[Array, Array]]:
        """A function of places: their (n, K, k) loadings, and (n, K) remainders' variances."""
        predictors = self._mean._predictors
        lowers = [predictor.lower() for predictor in predictors]
        roots = self._mean._split(self._root)

        def read(places: tuple[Places, ...]) -> tuple[Array, Array]:
            loadings = []
            remainders = []
            for predictor, lower, root, at in zip(predictors, lowers, roots, places, strict=True):
                features = predictor.features(lower, at, terms)
                loadings.append(dot(features, root))
                remainders.append(predictor.remainder(features, at, terms))
            return jnp.stack(loadings, axis=1), jnp.stack(remainders, axis=1)

        return read

    def _deviations(self, places: tuple[Places, ...], terms: Terms) -> Array:
        read = self._reader(terms)

        def variances(places: tuple[Places, ...]) -> Array:
            loadings, remainders = read(places)
            return jnp.sum(loadings**2, axis=2) + remainders

        return root_of(map_rows(variances, places, chunk_rows(len(self._root) * len(places))))

    def _covariance(self, first: tuple[Places, ...], second: tuple[Places, ...]) -> Array:
        read = self._reader()
        joint = jnp.einsum("iak,jbk->ijab", read(first)[0], read(second)[0], precision="highest")
        for k, predictor in enumerate(self._mean._predictors):
            if predictor.anchors is not None:
                lower = predictor.lower()
                held = dot(
                    predictor.features(lower, first[k]), predictor.features(lower, second[k]).T
                )
                joint = joint.at[:, :, k, k].add(
                    predictor.prior.covariance(first[k], second[k]) - held
                )
        return joint

    def _pinned(self, places: tuple[Places, ...]) -> tuple[Array, Array]:
        """(n, K): each predictor's variance given the others there, and that of its remainder.

        The rows may tell only the differences of the predictors, and a basis must hold those.
        """
        loadings, remainders = self._reader()(places)
        covariances = jnp.sum(loadings[:, :, None] * loadings[:, None], axis=3)
        precisions = jax.lax.map(lambda each: jnp.diagonal(jnp.linalg.inv(each)), covariances)
        marginal = jnp.diagonal(covariances, axis1=1, axis2=2)
        return jnp.where(precisions > 0, 1 / precisions, marginal), remainders

    def _judged(self, resolved: list[Array]) -> "JointPosterior":
        """After a check of each predictor's basis."""
        converged = self.converged
        for gp, each in zip(self.gp, resolved, strict=True):
            converged = converged & each if sizes_itself(gp) else converged
        return replace(
            self, converged=converged, resolved=self.resolved & jnp.stack(resolved).all()
        )


def poisoned_if(bad: Array, found: Gaussian) -> Gaussian:
    """Added, so that a batch which masks this member keeps finite gradients."""
    poison = jnp.where(bad, jnp.nan, 0)
    return Gaussian(found.z + poison, found.root, found.evidence + poison)


@quick_jit
def _update(before: JointPosterior, data: Data) -> JointPosterior:
    def run(arguments: tuple[Data, JointPosterior], _: None) -> JointPosterior:
        data, before = arguments
        mean = before._mean
        places = each_places(data.rows, data.places.columns)
        pairs = zip(mean._predictors, places, strict=True)
        features = tuple(in_chunks(each.features(each.lower(), at)) for each, at in pairs)
        responses = JointResponses.of(before.likelihood, data).shifted(mean._values(places))
        laplace = JointLaplace(features, before._root, responses)
        mode = laplace.mode()
        z, root, evidence = poisoned_if(data.bad.any(), laplace.centered(laplace.posterior(mode)))
        after = JointPosterior.of(
            mean._at(mean._z + dot(before._root, z)),
            dot(before._root, root),
            before.likelihood,
            before.log_marginal_likelihood + evidence,
            before.converged & mode.converged,
        )
        held, places, seen = frozen((after, *sampled((places, data.weights > 0))))
        variances, remainders = held._pinned(places)
        resolved = []
        for k, predictor in enumerate(held._mean._predictors):
            if predictor.anchors is None:
                ratio = variance_ratio(predictor.gp, places[k], seen, variances[:, k])
            else:
                ratio = (
                    jnp.where(seen, remainders[:, k] / variances[:, k], 0).max() / VARIANCE_SHARE
                )
            resolved.append(before.resolved & (ratio <= 1))
        return after._judged(resolved)

    return on_rows(lambda *arguments: in_double(run, arguments), data, before)
