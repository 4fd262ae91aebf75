"""Predictions from knots: a term at x is k(x, knots) · K⁻¹f(knots), plus a remainder.

The remainder is what the knots leave of the prior. The data could not see it, so it keeps that
variance in predictions.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from ..._arrays import Params, take
from ...gp._exact import ExactGP
from ...gp._hsgp import HSGP
from ...inference._posterior import Hyperdraws, Posterior
from ..model._coded import CodedColumns
from ..model._design import Design, Rows
from ..model._sizing import describe_basis
from ..solvers._conditional import ConditionalCovariance
from ..solvers._protocol import CrossCovariance
from ..subspace._knots import Knots
from ..subspace._selection import PilotCovariance, line_of, refine_cells
from ..subspace._sites import Cells, Sites, distinct_sites, has_many_values
from ..subspace._terms import Inputs, SeriesCovariance, TermCovariance
from ._derivative import beyond_basis, differences
from ._layer import knots_layer
from ._predictor import Average
from ._series import SeriesAtRows, SeriesRows
from ._terms import NEGLECTED, Correction, DerivativeAtRows, TermAtRows

# The most numbers in the covariances between new sites and the knots.
_CROSS_ENTRIES = 2**23

AtRows: TypeAlias = TermAtRows | SeriesAtRows


@dataclass(frozen=True, eq=False)
class KnotPredictor:
    """The `Predictor` of the direct solvers. Its latent vectors hold each term's K⁻¹f(knots)."""

    knots: Knots
    # Only where a series has other terms beside it.
    series_rows: SeriesRows | None = None

    @property
    def design(self) -> Design:
        return self.knots.design

    def uses_basis(self, factor: int) -> bool:
        return self.knots.structure.expanded[factor]

    def require(self, method: str) -> None:
        pass

    def _sites(self, term: TermCovariance, inputs: Inputs) -> Sites:
        along = line_of(term, inputs.x)
        if along and has_many_values(inputs.x[:, along[0]]):
            cells = Cells.over(inputs.x[:, along[0]])
            pilot = PilotCovariance(term, [self.knots.typical])
            allowed = NEGLECTED / self.knots.information / max(np.max(inputs.gain**2), 1e-300)
            cells, fine = refine_cells(cells, pilot, inputs.x, allowed, len(inputs.x) // 8, True)
            if fine:
                return cells.sites(inputs.x, inputs.gain, along)
        return distinct_sites(inputs.x, inputs.gain)

    def _derivative_at(self, number: int, rows: Rows) -> TermAtRows | None:
        term = self.knots.terms[number]
        n = len(rows.columns)
        found = differences(self.knots.structure, term, rows, self.knots.typical)
        inputs = term.inputs(rows)
        if found is None or rows.derivative is None:
            return None
        sites = Sites(inputs.x, np.arange(n, dtype=np.int32)[:, None], np.ones((n, 1)))
        beyond = np.zeros(n)
        if term.expanded:
            beyond = beyond_basis(self.design, self.knots.typical, rows.derivative, term, inputs)
        fitted = term, self.knots.prepared[number], self.knots.positions[number]
        return DerivativeAtRows(*fitted, sites, found.points, inputs.level, found, beyond)

    def _slope_on_cells(
        self, number: int, rows: Rows, params: Params, latent: np.ndarray
    ) -> TermAtRows | None:
        """For values alone: a derivative by cubics that follow that of one latent vector."""
        term = self.knots.terms[number]
        slope = rows.derivative
        assert slope is not None
        (columns, gains) = term.along(slope)
        (x, gain, level) = term.inputs(rows)
        plain = not gains and level is None and len(columns) == x.shape[1]
        if not plain or isinstance(term, SeriesCovariance) or not has_many_values(x[:, 0]):
            return None
        if (found := differences(self.knots.structure, term, rows, self.knots.typical)) is None:
            return None
        stencil = partial(found.along, term, order=slope.order)
        fitted = term, self.knots.prepared[number], self.knots.positions[number]

        def at(nodes: np.ndarray) -> np.ndarray:
            points, weights, *_ = stencil(nodes.ravel())
            values = term.matrix(params, points, fitted[1]) @ latent[fitted[2]]
            return (values.reshape(weights.shape) @ weights[0]).reshape(nodes.shape)

        def squares(nodes: np.ndarray) -> np.ndarray:
            return (values := at(nodes))[:, None] * values[:, :, None]

        # The same share of its size as predictions neglect of the term itself.
        size = np.mean(at(x[:: len(x) // 64, 0]) ** 2) / term.variance(params, x)
        allowed = NEGLECTED / self.knots.information / np.max(gain**2) * size
        cells, fine = Cells.over(x[:, 0]).refined(squares, allowed, min(len(x) // 8, 2048), True)
        sites = cells.sites(x, gain, columns)
        found = stencil(sites.points[:, 0])
        return (
            DerivativeAtRows(*fitted, sites, found.points, None, found, 0 * gain) if fine else None
        )

    def _terms_at(
        self, rows: Rows, mask: np.ndarray, whole: bool = False
    ) -> Iterator[list[AtRows]]:
        """The terms on consecutive runs of the rows. One that is masked has a gain of zero."""
        n = len(rows.columns)
        p = len(self.design.sds)
        found = []
        entries = 0
        # Columns that are coded have to be written out.
        entries += n * p * isinstance(rows.columns, CodedColumns)
        for term, knots in zip(self.knots.terms, self.knots.prepared, strict=True):
            inputs = term.inputs(rows)
            if isinstance(term, SeriesCovariance):
                entries += n * (self.knots.size - len(knots[0]))
                continue
            if mask[p + term.number] and not rows.derivative:
                sites = self._sites(term, inputs)
            else:
                sites = Sites(inputs.x[:1], np.zeros((n, 1), np.int32), np.zeros((n, 1)))
            found.append((sites, inputs.level))
            points = n * (rows.derivative.order + 3) if rows.derivative else len(sites)
            entries += points * (len(knots[0]) + term.width)
        if not whole and n > 1 and entries > _CROSS_ENTRIES:
            for half in (slice(n // 2), slice(n // 2, None)):
                yield from self._terms_at(take(rows, half), mask)
            return
        terms: list[AtRows] = []
        for i, fitted in enumerate(
            zip(self.knots.terms, self.knots.prepared, self.knots.positions, strict=True)
        ):
            if isinstance(term := fitted[0], SeriesCovariance):
                terms.append(SeriesAtRows.of(term, *fitted[1:], rows, mask[p + term.number]))
            elif rows.derivative and (slope := self._derivative_at(i, rows)):
                terms.append(slope)
            else:
                sites, level = found[i]
                terms.append(TermAtRows(*fitted, sites, term.prepare(sites.points), level))
        yield terms

    def _shown(self, terms: Sequence[AtRows], mask: np.ndarray) -> list[AtRows]:
        return [entry for entry in terms if mask[len(self.design.sds) + entry.term.number]]

    def _corrections(self, terms: Sequence[AtRows], rows: Rows) -> list[Correction]:
        """For each of the shown `terms`, what becomes of its remainder in their sum.

        Knots were chosen with a series as noise. So what they leave at a fitted row was fitted as
        part of the series: it cancels from the sum at that row, and is an error beside it.
        """
        series = terms[-1] if terms else None
        fitted = self.series_rows
        if not isinstance(series, SeriesAtRows) or fitted is None or rows.derivative:
            return [Correction()] * len(terms)
        others = (t for t in terms if isinstance(t, TermAtRows))
        typical = self.knots.typical
        nearest = series.nearest(fitted)
        return [*(term.corrected(typical, rows, *nearest) for term in others), Correction()]

    def values(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        coefficients = (
            self.design.coefficient_values(*hyper, latent) * mask[: rows.columns.shape[1]]
        )
        out = (rows.columns @ coefficients.T).T.copy()
        start = 0
        p = rows.columns.shape[1]
        mask = mask.copy()
        for i, each in enumerate(self.knots.terms if rows.derivative else ()):
            first = take(hyper.sets, hyper.picks[0]), latent[0]
            if mask[p + each.number] and (slope := self._slope_on_cells(i, rows, *first)):
                mask[p + each.number] = 0
                for params, places in hyper.distinct():
                    out[places] += slope.values(params, latent[places]).T
        for terms in self._terms_at(rows, mask) if mask[p:].any() else ():
            part = slice(start, start := start + len(terms[0].sites.index))
            for params, places in hyper.distinct():
                for term in self._shown(terms, mask):
                    out[places, part] += term.values(params, latent[places]).T
        return out

    def variances(self, posterior: Posterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        count = len(posterior.probabilities)
        start = 0
        out = np.zeros((count, len(rows.columns)))
        columns = rows.columns * mask[: rows.columns.shape[1]]
        for terms in self._terms_at(rows, mask):
            part = slice(
                start, start := start + len(terms[0].sites.index) if terms else len(columns)
            )
            shown = self._shown(terms, mask)
            corrections = self._corrections(shown, take(rows, part))
            for params, places in Hyperdraws(posterior.hyper, np.arange(count)).distinct():
                covariance = posterior.covariances[places[0]] if posterior.covariances else None
                for term, (share, added) in zip(shown, corrections, strict=True):
                    out[places, part] += term.variance(params, covariance is None) + added
                    if np.any(share < 1):
                        out[places, part] -= (1 - share) * term.variance(params, given_knots=True)
                if isinstance(covariance, ConditionalCovariance):
                    crosses = [CrossCovariance(t.sites, t.cross(params), t.level) for t in terms]
                    out[places, part] -= covariance.factored()[1].explained(
                        np.asarray(columns[part]), crosses
                    )
        return out

    def _summed(self, posterior: Posterior, average: Average) -> np.ndarray:
        """Σ shares · k(rows, knots) in each component, laid out as the latent vector: (K, size)."""
        count = len(posterior.probabilities)
        out = np.zeros((count, self.knots.size))
        start = 0
        for terms in self._terms_at(average.rows, average.mask):
            stop = start + len(terms[0].sites.index)
            shares = average.shares[start:stop]
            for k, term in itertools.product(range(count), self._shown(terms, average.mask)):
                out[k, term.position] += term.summed(take(posterior.hyper, k), shares)
            start = stop
        return out

    def _conditioned(
        self, posterior: Posterior, averages: Sequence[Average]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each component: L, with the averages L z of its latent vector z; and Cov(L z, z)."""
        summed = np.stack([self._summed(posterior, average) for average in averages], axis=1)
        for crosses, covariance in zip(summed, posterior.covariances or (), strict=True):
            assert isinstance(covariance, ConditionalCovariance)
            prior, factor = covariance.factored()
            before = np.zeros_like(crosses)
            for cross, duals in zip(crosses, before, strict=True):
                for term, index in zip(prior.terms, self.knots.positions, strict=True):
                    if cross[index].any():
                        solved = term.solve(np.atleast_2d(cross[index]).T)
                        duals[index] = solved.T.reshape(index.shape)
                        cross[index] = term.across_levels(cross[index])
            yield crosses, before - factor.recover(crosses.T).T

    def covariances_with(self, posterior: Posterior, rows: Rows, average: Average) -> np.ndarray:
        """A term is linear in the latent vector, so this is its value at that covariance."""
        latent = np.vstack([each for _, each in self._conditioned(posterior, [average])])
        hyper = Hyperdraws(posterior.hyper, np.arange(len(latent)))
        return self.values(hyper, latent, rows, average.mask)

    def covariances_of(self, posterior: Posterior, averages: Sequence[Average]) -> np.ndarray:
        p = len(self.design.sds)
        pairs = self._conditioned(posterior, averages)
        return np.array([np.vstack([each.T[:p], linear @ each.T]) for linear, each in pairs])

    def remainders(
        self,
        rng: np.random.Generator,
        hyper: Hyperdraws,
        rows: Rows,
        mask: np.ndarray,
        given_knots: bool = True,
    ) -> np.ndarray:
        out = np.zeros((len(hyper.picks), len(rows.columns)))
        (terms,) = self._terms_at(rows, mask, True)
        negligible = NEGLECTED / self.knots.information if given_knots else 0.0
        shown = self._shown(terms, mask)
        corrections = self._corrections(shown, rows) if given_knots else [Correction()] * len(shown)
        for params, places in hyper.distinct():
            for term, (share, _) in zip(shown, corrections, strict=True):
                draws = term.remainder(rng, params, len(places), given_knots, negligible).T
                out[places] += draws * np.sqrt(share)
        added = sum(correction.added for correction in corrections)
        return out + np.sqrt(added) * rng.normal(size=out.shape) if np.any(added) else out

    def prior_draws(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        z = rng.normal(size=(len(hyper.picks), rows.columns.shape[1]))
        fixed = (
            rows.columns @ (self.design.coefficient_values(*hyper, z) * mask[: z.shape[1]]).T
        ).T
        return fixed + self.remainders(rng, hyper, rows, mask, given_knots=False)

    def layer(
        self, design: Design, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP | ExactGP:
        return knots_layer(self, self.knots, design, params, latent, rows)

    def describe(self, design: Design) -> list[str]:
        if not self.knots.points:
            return []
        structure = self.knots.structure
        solver = (
            "blocked" if structure.block else "direct" if structure.series is None else "series"
        )
        seen = f"{solver} solver, {self.knots.size - len(design.sds):,} directions"
        if design.expansion is None:
            return ["exact GP"]
        given = any(self.knots.structure.expanded)
        return [f"{seen}; {describe_basis(design.expansion)}" if given else seen]
