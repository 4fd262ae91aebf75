"""A fitted predictor as the weights of a large basis, whose uncertainty comes from draws.

The latent vector z holds the coefficients, and the hyperparameters in their posterior sds. The mean
of the weights is linear in it. What remains is drawn by moving a draw from the prior by the fit to
data that are simulated from it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Params, Uncached, distinct_rows, take
from ...gp._hsgp import HSGP
from ...inference._posterior import CovarianceRoot, Hyperdraws, Posterior
from ...likelihoods._family import Family
from ...reporting._warnings import warn
from ..model._design import Design, Rows
from ..model._observed import Observed
from ..model._sizing import describe_basis
from ..predictive._dense import DenseConditional
from ..predictive._derivative import around_rows, beyond_basis
from ..predictive._layer import basis_layer
from ..predictive._predictor import Average
from ._clusters import TailShape
from ._covariance import Covariance, Transform
from ._low_frequencies import SOUND
from ._neighbors import terms_at
from ._spectra import Spectra
from ._system import UNSOLVED
from ._tail import VISIBLE, Field, Tail
from ._ties import Ties, site_precision

# Variances come from this many draws, which are solved this many at a time.
_DRAWS = 64
_BATCH = 4
# Up to this many rows, exact variances cost less than those draws.
_DENSE_ROWS = 4500
# Newton steps for the tail at each fitted row.
_STEPS = 8
# Without a tail that is this visible, some means are off by a quarter of their sd.
_MISSED = 0.03


@dataclass(frozen=True, eq=False)
class IterativePredictor(Uncached):
    """The `Predictor` of the iterative solver."""

    design: Design
    tailed: tuple[bool, ...]
    params: Params
    # Standard normal a priori: their mean at z = 0, and its slope in each of z.
    weights: np.ndarray
    # What draws are conditioned on. A file may lack them.
    rows: Rows | None
    precision: np.ndarray
    seed: int
    # The most iterations of a solve, and the estimated error of the log marginal likelihood.
    iterations: int
    error: float
    # The responses, which say what the tail is at the fitted rows. A file may lack them too.
    observed: Observed | None
    family: type[Family]
    center: np.ndarray  # the posterior mean of z

    def uses_basis(self, factor: int) -> bool:
        return True

    def sound_padding(self, axis: int) -> float:
        """The share of the padding that has its whole variance, on one of the basis's `waves()`."""
        return SOUND if axis in self._spectra.narrow else 0.0

    @cached_property
    def _covariance(self) -> Covariance:
        if self.rows is None:
            raise ValueError(
                "The iterative solver's sds, intervals and draws need the fitted inputs, but this "
                "fit was saved with rows=False. Use its means, or save it with its rows."
            )
        covariance = Covariance(self.design, self.rows, self.tailed, self.params, self.precision)
        covariance.set(self.params, self.precision[covariance.order], True)
        return covariance

    @property
    def _is_dense(self) -> bool:
        """Whether variances are exact. A term that was given its m has another covariance."""
        return self.rows is not None and len(self.precision) <= _DENSE_ROWS and all(self.tailed)

    @cached_property
    def _dense(self) -> DenseConditional:
        assert self.rows is not None
        return DenseConditional(self.design, self.params, self.rows, self.precision)

    @cached_property
    def _spectra(self) -> Spectra:
        return Spectra(self.design, self.tailed, self.params)

    def _at(self, params: Params, rows: Rows, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sd of each weight, and that of the tail on each row, for the terms that are shown."""
        for part, x in zip(self.design.parts, rows.inputs, strict=True):
            if (novel := part.novel(x)) is not None and np.any(novel):
                name = part.names(1)[0].split("`")[0]
                raise ValueError(
                    f"{name} has a new level, which a fit by the iterative solver cannot take. "
                    "Predict at a level that was fitted, and take the other components()."
                )
        shown = mask[len(self.design.coefficients) :]
        variances, _, tails = self._spectra(params, terms := terms_at(self.design, rows))
        tail = np.zeros(len(rows.columns))
        for term, inputs in (pair for pair in terms if shown[pair[0].number]):
            if rows.derivative:
                tail += beyond_basis(self.design, params, rows.derivative, term, inputs)
            else:
                tail += tails[term.number] * inputs.gain**2
        sizes = [part.stop - part.start for part in self.design.expansion.slices]
        return np.sqrt(variances) * np.repeat(shown, sizes), np.sqrt(tail)

    def _transform(self, rows: Rows) -> Callable[[np.ndarray], np.ndarray]:
        if not rows.derivative:
            return Transform(self.design, rows, False)
        around, combine = around_rows(self.design, rows)
        transform = Transform(self.design, around, True)
        return lambda weights: combine(transform(weights))

    @cached_property
    def _visibilities(self) -> np.ndarray:
        """For each term, its tail's variance over that of the noise at a typical row's site."""
        assert self.rows is not None
        tails = self._spectra(self.params, terms := terms_at(self.design, self.rows)).tails
        return tails * [site_precision(inputs, self.precision) for _, inputs in terms]

    @property
    def reads_rows(self) -> bool:
        """Whether its means depend on the fitted rows."""
        return self.rows is not None and self._visibilities.sum() > _MISSED

    @cached_property
    def _tail(self) -> Tail | None:
        if self.rows is None or self.observed is None:
            return None
        variances, _, tails = self._spectra(self.params, terms := terms_at(self.design, self.rows))
        seen = np.flatnonzero(self._visibilities > VISIBLE).tolist()
        if not seen:
            return None
        transform = Transform(self.design, self.rows, True)
        data = self.observed
        scales = variances**0.5
        ties = Ties.of([terms[i][1] for i in seen], tails[seen], self.precision)
        field = Field(lambda weights: transform(scales * weights), 0 * data.y, self.rows.columns)
        linear = self._linear(field)
        likelihood = data.likelihood(self.family)
        eta = linear[0] + self.center @ linear[1:]
        value = np.zeros(len(data.y))
        for _ in range(_STEPS):
            slope = likelihood.slope(data.offset + eta + value, self.params)
            value = ties.fitted(residuals := value + slope / self.precision)
        shapes = [(TailShape.of(self.design, term, self.params), tails[term]) for term in seen]
        return Tail(self.rows, shapes, ties, self.precision, field, eta + residuals)

    def _field(self, rows: Rows, mask: np.ndarray) -> Field:
        (scales, tail) = self._at(self.params, rows, mask)
        transform = self._transform(rows)
        p = len(self.design.coefficients)
        field = Field(
            lambda weights: transform(scales * weights), tail, np.asarray(rows.columns * mask[:p])
        )
        # The tail's correlation is a table, which has a slope but no curvature.
        curvature = rows.derivative is not None and rows.derivative.order > 1
        if curvature or not mask[p:].any() or self._tail is None:
            return field
        return self._tail.conditioned(field, rows, mask[p:])

    def _linear(self, field: Field) -> np.ndarray:
        """The predictor at z = 0, and its slope in each of z."""
        means = self.design.coefficient_means(self.params)
        columns = field.columns
        fixed = np.vstack([columns @ means, (columns * self.design.sds).T])
        out = np.array([field.of_weights(row) for row in self.weights])
        out[: len(fixed)] += fixed
        out[0] += field.constant
        return out

    def _deviations(self, rng: np.random.Generator, n: int) -> Iterator[np.ndarray]:
        """n posterior draws of the weights less their mean, given the coefficients."""
        covariance = self._covariance
        scales = np.sqrt(covariance.prior.variances)
        for start in range(0, n, _BATCH):
            priors = scales * rng.normal(size=(min(_BATCH, n - start), len(scales)))
            sds = np.sqrt(covariance.noise)
            noises = rng.normal(size=(len(priors), len(sds))) * sds
            whites = [
                covariance.whiten(covariance.transform(w) + e)
                for w, e in zip(priors, noises, strict=True)
            ]
            solved = covariance.solve_white(whites, covariance.draw_tolerance)
            fitted = covariance.lift([result.white for result in solved]).weights
            for deviation in priors - covariance.prior.variances * fitted:
                yield covariance.standardized(deviation).astype(np.float32)
        if not covariance.converged:
            warn(UNSOLVED.format("these sds and draws are"))

    @cached_property
    def _kept(self) -> list[np.ndarray]:
        return list(self._deviations(np.random.default_rng(self.seed), _DRAWS))

    def values(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        linear = self._linear(self._field(rows, mask))
        return linear[0] + latent @ linear[1:]

    def _of_latent(self, posterior: Posterior, field: Field) -> np.ndarray:
        """A root of the covariance that the coefficients and the hyperparameters cause."""
        (root,) = posterior.covariances or ()
        assert isinstance(root, CovarianceRoot)
        return root.matrix @ self._linear(field)[1:]

    def _roots(self, posterior: Posterior, field: Field, mask: np.ndarray) -> Iterator[np.ndarray]:
        """Vectors over the rows whose outer products add up to all but the white covariance."""
        yield from self._of_latent(posterior, field)
        rng = np.random.default_rng(self.seed + 1)
        for deviation in self._kept if mask[len(self.design.coefficients) :].any() else ():
            yield (field.of_weights(deviation) + field.scatter(rng)) / _DRAWS**0.5

    def variances(self, posterior: Posterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        field = self._field(rows, mask)
        if self._is_dense and not rows.derivative:
            of_latent = np.sum(self._of_latent(posterior, field) ** 2, axis=0)
            return (of_latent + self._dense.variances(rows, mask))[None]
        return sum((root**2 for root in self._roots(posterior, field, mask)), field.sds**2)[None]

    def covariances_of(self, posterior: Posterior, averages: Sequence[Average]) -> np.ndarray:
        roots = []
        white = []
        for rows, mask, shares in averages:
            field = self._field(rows, mask)
            if self._is_dense:
                roots.append(self._of_latent(posterior, field) @ shares)
                continue
            roots.append([root @ shares for root in self._roots(posterior, field, mask)])
            by_site = np.bincount(self._white_sites(mask, rows), shares * field.sds)
            white.append(by_site @ by_site)
        rest = self._dense.covariances_of(averages) if self._is_dense else np.diag(white)
        root = np.transpose(roots)
        (latent,) = posterior.covariances or ()
        assert isinstance(latent, CovarianceRoot)
        of_coefficients = latent.matrix[:, : len(self.design.sds)]
        crosses = of_coefficients.T @ root[: len(of_coefficients)]
        return np.vstack([crosses, root.T @ root + rest])[None]

    def covariances_with(self, posterior: Posterior, rows: Rows, average: Average) -> np.ndarray:
        others, mask, shares = average
        field, theirs = (self._field(at, mask) for at in (rows, others))
        if self._is_dense:
            of_latent = (
                self._of_latent(posterior, theirs) @ shares @ self._of_latent(posterior, field)
            )
            return (of_latent + self._dense.covariances_with(rows, average))[None]
        roots = (self._roots(posterior, each, mask) for each in (field, theirs))
        products = (a * (b @ shares) for a, b in zip(*roots, strict=True))
        sites = self._white_sites(mask, rows, others)
        shared = np.bincount(sites[-len(shares) :], shares * theirs.sds, sites.max() + 1)
        return sum(products, field.sds * shared[sites[: len(field.sds)]])[None]

    def _white_sites(self, mask: np.ndarray, *tables: Rows) -> np.ndarray:
        """For the rows of all `tables`, a code that is the same where the white part is.

        Those are the sites of the shown term that has the largest tail.
        """
        terms = terms_at(self.design, tables[0])
        shown = mask[len(self.design.coefficients) :]
        term = terms[int(np.argmax(self._spectra(self.params, terms).tails * shown))][0]
        x = np.vstack([np.c_[at.x, at.gain < 0] for at in map(term.inputs, tables)])
        return distinct_rows(list(x.T), len(x))[1]

    def remainders(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        field = self._field(rows, mask)
        sites = self._white_sites(mask, rows)
        out = rng.normal(size=(len(hyper.picks), sites.max() + 1))[:, sites] * field.sds
        for row, deviation in zip(out, self._deviations(rng, len(hyper.picks)), strict=True):
            row += field.of_weights(deviation) + field.scatter(rng)
        return out

    def prior_draws(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        design = self.design
        transform = self._transform(rows)
        out = []
        terms = terms_at(design, rows)
        for params in (take(hyper.sets, k) for k in hyper.picks):
            scales, tail = self._at(params, rows, mask)
            z = rng.normal(size=len(design.sds))
            coefficients = design.coefficient_means(params) + design.sds * z
            spectrum = self._spectra(params, terms)
            weights = np.sqrt(spectrum.variances) * rng.normal(size=len(spectrum.variances))
            field = transform(scales * self._spectra.standardized(spectrum, weights))
            field = field + tail * rng.normal(size=len(tail))
            out.append(field + rows.columns @ (coefficients * mask[: len(coefficients)]))
        return np.array(out)

    def layer(self, design: Design, params: Params, latent: np.ndarray, rows: Rows | None) -> HSGP:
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

    def describe(self, design: Design) -> list[str]:
        of_sds = "derivatives" if self._is_dense else "predictions"
        return [
            f"iterative solver, up to {self.iterations} iterations a solve; "
            + describe_basis(design.expansion),
            f"Monte Carlo error: {self.error:.2g} in the log marginal likelihood, "
            f"{(2 * _DRAWS) ** -0.5:.0%} in the sds of {of_sds}",
        ]
