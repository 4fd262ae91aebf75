"""A fitted predictor as the weights of a large basis, whose uncertainty comes from draws.

The latent vector z holds the coefficients, and the hyperparameters in their posterior sds. The mean
of the weights is linear in it. What remains is drawn by moving a draw from the prior by the fit to
data that are simulated from it. On few rows, `predictive/_dense` has the variances exactly. What is
finer than the basis is kriged from the fitted rows nearby, in `_tail`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Params, Uncached, distinct_rows, take
from ...gp._hsgp import HSGP
from ...inference._posterior import CovarianceRoot, Hyperdraws, MixturePosterior
from ...likelihoods._family import Family
from ...reporting._warnings import warn
from ..model._design import RegressionDesign, Rows
from ..model._observed import Observed
from ..model._sizing import describe_basis
from ..predictive._dense import DenseConditional
from ..predictive._derivative import around_rows, beyond_basis
from ..predictive._layer import basis_layer
from ..predictive._predictor import Average
from ._clusters import TailShape
from ._covariance import Covariance, HostTransform
from ._low_frequencies import SOUND_SHARE
from ._neighbors import terms_at
from ._spectra import Spectra
from ._system import unsolved_warning
from ._tail import LEAST_VISIBILITY, Field, Tail, Ties, site_precision

# Variances come from this many draws, so each sd has an error of 1/√(2 · 384) = 3.6%.
_DRAWS = 384
# A summary should not take far longer than its fit, so it gets this many, which leave 9%.
_SUMMARY_DRAWS = 64
# The draws are kept in float32. Where they would hold more numbers than this, they are fewer.
_MOST_KEPT_NUMBERS = 2**30
# This many draws are solved together, one on each thread.
_DRAWS_AT_ONCE = 4
# Up to this many rows, exact variances cost less than those draws.
_DENSE_ROWS = 4500
# Newton's steps for the tail at each fitted row. It is small beside the rest, so a few suffice.
_TAIL_STEPS = 8
# Without a tail that is this visible, some means are off by a quarter of their sd.
_NEEDED_VISIBILITY = 0.03


def draw_count(design: RegressionDesign) -> int:
    """The number of draws that a new fit's variances come from."""
    return min(_DRAWS, _MOST_KEPT_NUMBERS // design.expansion.size)


def _latent_root(posterior: MixturePosterior) -> np.ndarray:
    """R, such that RᵀR is the posterior covariance of z."""
    (root,) = posterior.covariances or ()
    assert isinstance(root, CovarianceRoot)
    return root.matrix


@dataclass(frozen=True, eq=False)
class IterativePredictor(Uncached):
    """The `Predictor` of the iterative solver."""

    design: RegressionDesign
    has_tail: tuple[bool, ...]
    params: Params
    # Standard normal a priori: their mean at z = 0, and its slope in each of z.
    weights: np.ndarray
    # What draws are conditioned on. A file may lack them.
    rows: Rows | None
    precision: np.ndarray
    seed: int
    draws: int  # that the variances come from
    # The most iterations of a solve, and the estimated error of the log marginal likelihood.
    iterations: int
    error: float
    # The responses, which say what the tail is at the fitted rows. A file may lack them too.
    observed: Observed | None
    family: type[Family]
    center: np.ndarray  # the posterior mean of z

    def for_summary(self) -> "IterativePredictor":
        """The same with fewer draws, for the sds of coefficients that take in a term's mean."""
        return replace(self, draws=min(self.draws, _SUMMARY_DRAWS))

    def uses_basis(self, factor: int) -> bool:
        return True

    def sound_padding(self, axis: int) -> float:
        """The share of the padding that has its whole variance, on one of the basis's `waves()`."""
        return SOUND_SHARE if axis in self._spectra.narrow else 0.0

    @cached_property
    def _covariance(self) -> Covariance:
        if self.rows is None:
            raise ValueError(
                "The iterative solver's sds, intervals and draws need the fitted inputs, but this "
                "fit was saved with rows=False. Use its means, or save it with its rows."
            )
        covariance = Covariance(self.design, self.rows, self.has_tail, self.params, self.precision)
        covariance.set(self.params, self.precision[covariance.order], True)
        return covariance

    @property
    def _is_dense(self) -> bool:
        """Whether variances are exact. A term that was given its m has another covariance."""
        return self.rows is not None and len(self.precision) <= _DENSE_ROWS and all(self.has_tail)

    @cached_property
    def _dense(self) -> DenseConditional:
        assert self.rows is not None
        return DenseConditional(self.design, self.params, self.rows, self.precision)

    @cached_property
    def _spectra(self) -> Spectra:
        return Spectra(self.design, self.has_tail, self.params)

    def _shown_terms(self, mask: np.ndarray) -> np.ndarray:
        """The terms' part of a mask, which starts with the coefficients'."""
        return mask[len(self.design.coefficients) :]

    def _sds(self, params: Params, rows: Rows, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sd of each weight, and that of the tail on each row, for the terms that are shown."""
        for part, x in zip(self.design.parts, rows.inputs, strict=True):
            is_novel = part.novel(x)
            if is_novel is not None and np.any(is_novel):
                name = part.names(1)[0].split("`")[0]
                raise ValueError(
                    f"{name} has a new level, which a fit by the iterative solver cannot take. "
                    "Predict at a level that was fitted, and take the other components()."
                )

        shown = self._shown_terms(mask)
        terms = terms_at(self.design, rows)
        variances, _, tails = self._spectra(params, terms)
        tail = np.zeros(len(rows.columns))
        for term, inputs in terms:
            if not shown[term.number]:
                continue
            if rows.derivative:
                tail += beyond_basis(self.design, params, rows.derivative, term, inputs)
            else:
                tail += tails[term.number] * inputs.gain**2

        sizes = [part.stop - part.start for part in self.design.expansion.slices]
        return np.sqrt(variances) * np.repeat(shown, sizes), np.sqrt(tail)

    def _transform(self, rows: Rows) -> Callable[[np.ndarray], np.ndarray]:
        """weights → Φ weights at the rows, or the derivative that they ask for."""
        if not rows.derivative:
            return HostTransform(self.design, rows, is_double=False)
        around, combine = around_rows(self.design, rows)
        # Differences of nearby values need float64.
        transform = HostTransform(self.design, around, is_double=True)
        return lambda weights: combine(transform(weights))

    @cached_property
    def _visibilities(self) -> np.ndarray:
        """For each term, its tail's variance over that of the noise at a typical row's site."""
        assert self.rows is not None
        terms = terms_at(self.design, self.rows)
        tails = self._spectra(self.params, terms).tails
        return tails * [site_precision(inputs, self.precision) for _, inputs in terms]

    @property
    def reads_rows(self) -> bool:
        """Whether its means depend on the fitted rows."""
        return self.rows is not None and self._visibilities.sum() > _NEEDED_VISIBILITY

    @cached_property
    def _tail(self) -> Tail | None:
        """What the fitted rows say of the tail; None if they cannot see it, or were not saved."""
        if self.rows is None or self.observed is None:
            return None
        seen = np.flatnonzero(self._visibilities > LEAST_VISIBILITY).tolist()
        if not seen:
            return None

        data = self.observed
        terms = terms_at(self.design, self.rows)
        variances, _, tails = self._spectra(self.params, terms)
        scales = variances**0.5
        transform = HostTransform(self.design, self.rows, is_double=True)
        no_sds = np.zeros(len(data.y))
        field = Field(lambda weights: transform(scales * weights), no_sds, self.rows.columns)
        linear = self._linear(field)
        eta = linear[0] + self.center @ linear[1:]

        ties = Ties.of([terms[term][1] for term in seen], tails[seen], self.precision)
        likelihood = data.likelihood(self.family)
        tail = np.zeros(len(data.y))
        for _ in range(_TAIL_STEPS):
            slope = likelihood.slope(data.offset + eta + tail, self.params)
            residuals = tail + slope / self.precision
            tail = ties.fitted(residuals)

        shapes = [(TailShape.of(self.design, term, self.params), tails[term]) for term in seen]
        return Tail(self.rows, shapes, ties, self.precision, field, eta + residuals)

    def _field(self, rows: Rows, mask: np.ndarray) -> Field:
        """The coefficients and terms that `mask` shows, at some rows."""
        scales, tail_sds = self._sds(self.params, rows, mask)
        transform = self._transform(rows)
        columns = np.asarray(rows.columns * mask[: len(self.design.coefficients)])
        field = Field(lambda weights: transform(scales * weights), tail_sds, columns)

        # The tail's correlation is a table, which has a slope but no curvature.
        is_curvature = rows.derivative is not None and rows.derivative.order > 1
        shown = self._shown_terms(mask)
        if is_curvature or not shown.any() or self._tail is None:
            return field
        return self._tail.conditioned(field, rows, shown)

    def _linear(self, field: Field) -> np.ndarray:
        """The predictor at z = 0, and its slope in each of z: (1 + len(z), rows)."""
        means = self.design.coefficient_means(self.params)
        fixed = np.vstack([field.columns @ means, (field.columns * self.design.sds).T])
        linear = np.array([field.of_weights(weights) for weights in self.weights])
        linear[: len(fixed)] += fixed
        linear[0] += field.constant
        return linear

    def _deviations(self, rng: np.random.Generator, count: int) -> Iterator[np.ndarray]:
        """Posterior draws of the weights less their mean, given the coefficients."""
        covariance = self._covariance
        for start in range(0, count, _DRAWS_AT_ONCE):
            for deviation in covariance.solver.deviations(rng, min(_DRAWS_AT_ONCE, count - start)):
                yield covariance.standardized(deviation).astype(np.float32)
        if not covariance.solver.converged:
            warn(unsolved_warning("these sds and draws are"))

    @cached_property
    def _kept_deviations(self) -> list[np.ndarray]:
        return list(self._deviations(np.random.default_rng(self.seed), self.draws))

    def values(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        linear = self._linear(self._field(rows, mask))
        return linear[0] + latent @ linear[1:]

    def _of_latent(self, posterior: MixturePosterior, field: Field) -> np.ndarray:
        """A root of the covariance that the coefficients and the hyperparameters cause."""
        return _latent_root(posterior) @ self._linear(field)[1:]

    def _roots(
        self, posterior: MixturePosterior, field: Field, mask: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Vectors over the rows whose outer products add up to all but the white covariance."""
        yield from self._of_latent(posterior, field)
        if not self._shown_terms(mask).any():
            return
        rng = np.random.default_rng(self.seed + 1)
        for deviation in self._kept_deviations:
            yield (field.of_weights(deviation) + field.scatter(rng)) / self.draws**0.5

    def variances(self, posterior: MixturePosterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        field = self._field(rows, mask)
        if self._is_dense and not rows.derivative:
            of_latent = np.sum(self._of_latent(posterior, field) ** 2, axis=0)
            return (of_latent + self._dense.variances(rows, mask))[None]

        total = field.sds**2
        for root in self._roots(posterior, field, mask):
            total += root**2
        return total[None]

    def covariances_of(
        self, posterior: MixturePosterior, averages: Sequence[Average]
    ) -> np.ndarray:
        roots = []
        white_variances = []
        for rows, mask, shares in averages:
            field = self._field(rows, mask)
            if self._is_dense:
                roots.append(self._of_latent(posterior, field) @ shares)
                continue
            roots.append([root @ shares for root in self._roots(posterior, field, mask)])
            by_site = np.bincount(self._white_sites(mask, rows), shares * field.sds)
            white_variances.append(by_site @ by_site)

        root = np.transpose(roots)
        rest = self._dense.covariances_of(averages) if self._is_dense else np.diag(white_variances)
        of_coefficients = _latent_root(posterior)[:, : len(self.design.sds)]
        with_coefficients = of_coefficients.T @ root[: len(of_coefficients)]
        return np.vstack([with_coefficients, root.T @ root + rest])[None]

    def covariances_with(
        self, posterior: MixturePosterior, rows: Rows, average: Average
    ) -> np.ndarray:
        averaged_rows, mask, shares = average
        field = self._field(rows, mask)
        averaged = self._field(averaged_rows, mask)
        if self._is_dense:
            of_average = self._of_latent(posterior, averaged) @ shares
            of_latent = of_average @ self._of_latent(posterior, field)
            return (of_latent + self._dense.covariances_with(rows, average))[None]

        sites = self._white_sites(mask, rows, averaged_rows)
        by_site = np.bincount(sites[-len(shares) :], shares * averaged.sds, sites.max() + 1)
        total = field.sds * by_site[sites[: len(field.sds)]]

        roots = self._roots(posterior, field, mask)
        averaged_roots = self._roots(posterior, averaged, mask)
        for root, averaged_root in zip(roots, averaged_roots, strict=True):
            total += root * (averaged_root @ shares)
        return total[None]

    def _white_sites(self, mask: np.ndarray, *tables: Rows) -> np.ndarray:
        """For the rows of all `tables`, a code that is the same where the white part is.

        Those are the sites of the shown term that has the largest tail.
        """
        terms = terms_at(self.design, tables[0])
        shown_tails = self._spectra(self.params, terms).tails * self._shown_terms(mask)
        term, _ = terms[int(np.argmax(shown_tails))]
        x = np.vstack([np.c_[inputs.x, inputs.gain < 0] for inputs in map(term.inputs, tables)])
        _, codes = distinct_rows(list(x.T), len(x))
        return codes

    def remainders(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        count = len(hyper.picks)
        field = self._field(rows, mask)
        sites = self._white_sites(mask, rows)
        draws = rng.normal(size=(count, sites.max() + 1))[:, sites] * field.sds
        for draw, deviation in zip(draws, self._deviations(rng, count), strict=True):
            draw += field.of_weights(deviation) + field.scatter(rng)
        return draws

    def prior_draws(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        design = self.design
        transform = self._transform(rows)
        terms = terms_at(design, rows)

        draws = []
        for pick in hyper.picks:
            params = take(hyper.sets, pick)
            scales, tail_sds = self._sds(params, rows, mask)
            z = rng.normal(size=len(design.sds))
            coefficients = design.coefficient_means(params) + design.sds * z

            spectrum = self._spectra(params, terms)
            weights = np.sqrt(spectrum.variances) * rng.normal(size=len(spectrum.variances))
            of_basis = transform(scales * self._spectra.standardized(spectrum, weights))
            of_tail = tail_sds * rng.normal(size=len(tail_sds))
            fixed = rows.columns @ (coefficients * mask[: len(coefficients)])
            draws.append(of_basis + of_tail + fixed)
        return np.array(draws)

    def layer(
        self, design: RegressionDesign, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP:
        return basis_layer(design, params, self.weights[0] + latent @ self.weights[1:])

    def require(self, method: str) -> None:
        if method == "loo()":
            raise ValueError(
                "The iterative solver's variances are too noisy for loo(). Compare such fits by "
                "log_marginal_likelihood, or by their predictions of rows that you hold out."
            )
        if method == "residuals()":
            raise ValueError(
                "The iterative solver's variances are too noisy for residuals(). Take those of "
                "rows that you hold out, from predict()."
            )

    def describe(self, design: RegressionDesign) -> list[str]:
        of_sds = "derivatives" if self._is_dense else "predictions"
        return [
            f"iterative solver, up to {self.iterations} iterations a solve; "
            + describe_basis(design.expansion),
            f"Monte Carlo error: {self.error:.2g} in the log marginal likelihood, "
            f"{(2 * self.draws) ** -0.5:.0%} in the sds of {of_sds}",
        ]
