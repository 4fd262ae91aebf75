"""Predictions from knots: a term at x is k(x, knots) · K⁻¹f(knots), plus a remainder.

The remainder is what the knots leave of the prior. The data could not see it, so it keeps that
variance in predictions.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._arrays import Params, take
from ..._linalg import solve_lower
from ...gp._exact import ExactGP
from ...gp._hsgp import HSGP
from ...inference._posterior import Hyperdraws, Posterior
from ..model._design import Design, Rows
from ..model._sizing import describe_basis
from ..solvers._conditional import ConditionalCovariance
from ..solvers._protocol import CrossCovariance
from ..subspace._knots import Knots
from ..subspace._selection import PilotCovariance, line_of, refine_cells
from ..subspace._sites import Cells, Sites, distinct_sites, has_many_values
from ..subspace._terms import Inputs, TermCovariance
from ._derivative import beyond_basis, differences
from ._layer import knots_layer
from ._terms import NEGLECTED, DerivativeAtRows, TermAtRows

# The most numbers in the covariances between new sites and the knots.
_CROSS_ENTRIES = 2**23


@dataclass(frozen=True, eq=False)
class KnotPredictor:
    """The `Predictor` of the direct solvers. Its latent vectors hold each term's K⁻¹f(knots)."""

    knots: Knots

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
        term, n = self.knots.terms[number], len(rows.columns)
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

    def _terms_at(
        self, rows: Rows, mask: np.ndarray, whole: bool = False
    ) -> Iterator[list[TermAtRows]]:
        """The terms on consecutive runs of the rows. One that is masked has a gain of zero."""
        n, p, found, entries = len(rows.columns), len(self.design.sds), [], 0
        for term, knots in zip(self.knots.terms, self.knots.prepared, strict=True):
            inputs = term.inputs(rows)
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
        fitted = zip(
            self.knots.terms, self.knots.prepared, self.knots.positions, found, strict=True
        )
        yield [
            (rows.derivative and self._derivative_at(i, rows))
            or TermAtRows(term, knots, position, sites, term.prepare(sites.points), level)
            for i, (term, knots, position, (sites, level)) in enumerate(fitted)
        ]

    def _shown(self, terms: Sequence[TermAtRows], mask: np.ndarray) -> list[TermAtRows]:
        return [entry for entry in terms if mask[len(self.design.sds) + entry.term.number]]

    def values(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        coefficients = (
            self.design.coefficient_values(*hyper, latent) * mask[: rows.columns.shape[1]]
        )
        out, start = coefficients @ rows.columns.T, 0
        for terms in self._terms_at(rows, mask) if mask[rows.columns.shape[1] :].any() else ():
            part = slice(start, start := start + len(terms[0].sites.index))
            for params, places in hyper.distinct():
                for term in self._shown(terms, mask):
                    out[places, part] += term.values(params, latent[places]).T
        return out

    def variances(self, posterior: Posterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        count, start = len(posterior.probabilities), 0
        out = np.zeros((count, len(rows.columns)))
        columns = rows.columns * mask[: rows.columns.shape[1]]
        for terms in self._terms_at(rows, mask):
            part = slice(
                start, start := start + len(terms[0].sites.index) if terms else len(columns)
            )
            for params, places in Hyperdraws(posterior.hyper, np.arange(count)).distinct():
                covariance = posterior.covariances[places[0]] if posterior.covariances else None
                for term in self._shown(terms, mask):
                    out[places, part] += term.variance(params, given_knots=covariance is None)
                if isinstance(covariance, ConditionalCovariance):
                    crosses = [CrossCovariance(t.sites, t.cross(params), t.level) for t in terms]
                    out[places, part] -= covariance.factored()[1].explained(columns[part], crosses)
        return out

    def covariances_with_mean(
        self, posterior: Posterior, rows: Rows, mask: np.ndarray, others: Rows, shares: np.ndarray
    ) -> np.ndarray:
        """The predictor is linear in the latent vector, so this is its value at that covariance."""
        count, sds = len(posterior.probabilities), self.design.sds
        if not posterior.covariances:
            return np.zeros((count, len(rows.columns)))
        # The mean's prior covariance with the coordinates, and then with the latent vector.
        crosses, start = np.zeros((count, self.knots.size)), 0
        for terms in self._terms_at(others, mask) if self.knots.terms else ():
            part = slice(start, start := start + len(terms[0].sites.index))
            for k, term in itertools.product(range(count), self._shown(terms, mask)):
                crosses[k, term.position] += term.summed(take(posterior.hyper, k), shares[part])
        latent = np.zeros_like(crosses)
        latent[:, : len(sds)] = sds * mask[: len(sds)] * (shares @ others.columns)
        crosses[:, : len(sds)] = sds * latent[:, : len(sds)]
        for cross, duals, covariance in zip(crosses, latent, posterior.covariances, strict=True):
            assert isinstance(covariance, ConditionalCovariance)
            prior, factor = covariance.factored()
            for each, index in zip(prior.terms, self.knots.positions, strict=True):
                if cross[index].any():
                    white = solve_lower(root := each.root(), np.atleast_2d(cross[index]).T)
                    duals[index] = solve_lower(root, white, transposed=True).T.reshape(index.shape)
                    cross[index] = each.across_levels(cross[index])
            duals -= factor.solve(covariance.system.observe(cross[:, None])).latent[:, 0]
        hyper = Hyperdraws(posterior.hyper, np.tile(np.arange(count), 2))
        values = self.values(hyper, np.vstack([latent, 0 * latent]), rows, mask)
        return values[:count] - values[count:]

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
        for params, places in hyper.distinct():
            for term in self._shown(terms, mask):
                out[places] += term.remainder(rng, params, len(places), given_knots, negligible).T
        return out

    def prior_draws(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        z = rng.normal(size=(len(hyper.picks), rows.columns.shape[1]))
        fixed = (self.design.coefficient_values(*hyper, z) * mask[: z.shape[1]]) @ rows.columns.T
        return fixed + self.remainders(rng, hyper, rows, mask, given_knots=False)

    def layer(
        self, design: Design, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP | ExactGP:
        return knots_layer(self, self.knots, design, params, latent, rows)

    def describe(self, design: Design) -> list[str]:
        if not self.knots.points:
            return []
        solver = "blocked" if self.knots.structure.block else "direct"
        seen = f"{solver} solver, {self.knots.size - len(design.sds):,} directions"
        if design.expansion is None:
            return ["exact GP"]
        given = any(self.knots.structure.expanded)
        return [f"{seen}; {describe_basis(design.expansion)}" if given else seen]
