"""Predictions from knots: a term at x is k(x, knots) · K⁻¹f(knots), plus a remainder.

A latent vector holds the duals K⁻¹f, so a mean needs the fitted rows no more. The remainder is what
the knots leave of the prior. The data could not see it, so it keeps that variance in predictions.

A variance is the terms' prior variance less what the data explain, which the solver's factorization
knows. Where a component of the posterior is one draw, it is the remainder's alone.

New rows reach a term through sites: their distinct inputs, or the nodes of cubic cells where one
input has many values. The kernel is evaluated only there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._arrays import Params, take
from ...gp._exact import ExactGP
from ...gp._hsgp import HSGP
from ...inference._posterior import Hyperdraws, MixturePosterior
from ..model._coded import CodedColumns
from ..model._design import RegressionDesign, Rows
from ..model._sizing import describe_basis
from ..solvers._conditional import ConditionalCovariance
from ..solvers._protocol import CrossCovariance
from ..subspace._knots import Knots
from ..subspace._selection import PilotCovariance, line_of, refine_cells
from ..subspace._sites import CubicCells, TermSites, distinct_sites, has_many_values
from ..subspace._terms import Inputs, SeriesCovariance, TermCovariance
from ._derivative import Differences, beyond_basis, differences
from ._layer import knots_layer
from ._predictor import Average
from ._series import SeriesAtRows, SeriesRows
from ._terms import NEGLECTED_SHARE, DerivativeAtRows, RemainderCorrection, TermAtRows

# The most numbers in the covariances between new sites and the knots, which is 64 MiB.
_MOST_CROSS_ENTRIES = 2**23
# Cubic cells have four sites each, so they save little unless each has this many rows.
_LEAST_ROWS_PER_CELL = 8
# The most cells for a derivative, each of whose sites costs a whole stencil.
_MOST_DERIVATIVE_CELLS = 2048

AtRows: TypeAlias = TermAtRows | SeriesAtRows


@dataclass(frozen=True, eq=False)
class KnotPredictor:
    """The `Predictor` of the direct solvers. Its latent vectors hold each term's K⁻¹f(knots)."""

    knots: Knots
    # Only where a series has other terms beside it.
    series_rows: SeriesRows | None = None

    @property
    def design(self) -> RegressionDesign:
        return self.knots.design

    def uses_basis(self, factor: int) -> bool:
        return self.knots.structure.expanded[factor]

    def require(self, method: str) -> None:
        """It serves every method."""

    def values(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        p = rows.columns.shape[1]
        values = self._fixed_part(hyper, latent, rows, mask).copy()

        # Terms are struck from this copy as they are added.
        mask = mask.copy()
        if rows.derivative is not None:
            first_params = take(hyper.sets, hyper.picks[0])
            for i, term in enumerate(self.knots.terms):
                if not mask[p + term.number]:
                    continue
                on_cells = self._derivative_on_cells(i, rows, first_params, latent[0])
                if on_cells is None:
                    continue
                mask[p + term.number] = 0
                for params, places in hyper.distinct():
                    values[places] += on_cells.values(params, latent[places]).T

        if not mask[p:].any():
            return values
        for part, terms in self._runs(rows, mask):
            for params, places in hyper.distinct():
                for kept in self._kept(terms, mask):
                    values[places, part] += kept.values(params, latent[places]).T
        return values

    def variances(self, posterior: MixturePosterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        count = len(posterior.probabilities)
        components = Hyperdraws(posterior.hyper, np.arange(count))
        columns = rows.columns * mask[: rows.columns.shape[1]]

        variances = np.zeros((count, len(rows.columns)))
        for part, terms in self._runs(rows, mask):
            kept = self._kept(terms, mask)
            corrections = self._corrections(kept, take(rows, part))

            for params, places in components.distinct():
                covariance = posterior.covariances[places[0]] if posterior.covariances else None
                is_draw = covariance is None
                for term, (share, added) in zip(kept, corrections, strict=True):
                    variances[places, part] += term.variance(params, given_knots=is_draw) + added
                    if np.any(share < 1):
                        remainder = term.variance(params, given_knots=True)
                        variances[places, part] -= (1 - share) * remainder

                if isinstance(covariance, ConditionalCovariance):
                    crosses = [
                        CrossCovariance(term.sites, term.cross(params), term.level)
                        for term in terms
                    ]
                    _, factor = covariance.factored()
                    variances[places, part] -= factor.explained(np.asarray(columns[part]), crosses)
        return variances

    def covariances_with(
        self, posterior: MixturePosterior, rows: Rows, average: Average
    ) -> np.ndarray:
        # A term is linear in the latent vector, so this is its value at the latent vector's own
        # covariance with the average.
        pairs = self._averages_and_latent(posterior, [average])
        with_latent = np.vstack([covariance for _, covariance in pairs])
        components = Hyperdraws(posterior.hyper, np.arange(len(with_latent)))
        return self.values(components, with_latent, rows, average.mask)

    def covariances_of(
        self, posterior: MixturePosterior, averages: Sequence[Average]
    ) -> np.ndarray:
        p = len(self.design.sds)
        covariances = []
        for linear, with_latent in self._averages_and_latent(posterior, averages):
            with_coefficients = with_latent.T[:p]
            among_averages = linear @ with_latent.T
            covariances.append(np.vstack([with_coefficients, among_averages]))
        return np.array(covariances)

    def remainders(
        self,
        rng: np.random.Generator,
        hyper: Hyperdraws,
        rows: Rows,
        mask: np.ndarray,
        given_knots: bool = True,
    ) -> np.ndarray:
        """As in `Predictor`. Unless `given_knots`, they are draws of the whole terms."""
        # Joint draws need all the rows at once.
        kept = self._kept(self._terms_at(rows, mask, self._sites_of_terms(rows, mask)), mask)
        negligible = 0.0
        corrections = [RemainderCorrection()] * len(kept)
        if given_knots:
            negligible = self._negligible_variance
            corrections = self._corrections(kept, rows)

        draws = np.zeros((len(hyper.picks), len(rows.columns)))
        for params, places in hyper.distinct():
            for term, correction in zip(kept, corrections, strict=True):
                of_term = term.remainder(rng, params, len(places), given_knots, negligible).T
                draws[places] += of_term * np.sqrt(correction.share)

        added = sum(correction.added for correction in corrections)
        if np.any(added):
            draws += np.sqrt(added) * rng.normal(size=draws.shape)
        return draws

    def prior_draws(
        self, rng: np.random.Generator, hyper: Hyperdraws, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        coefficient_weights = rng.normal(size=(len(hyper.picks), rows.columns.shape[1]))
        fixed = self._fixed_part(hyper, coefficient_weights, rows, mask)
        return fixed + self.remainders(rng, hyper, rows, mask, given_knots=False)

    def layer(
        self, design: RegressionDesign, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP | ExactGP:
        return knots_layer(self, self.knots, design, params, latent, rows)

    def describe(self, design: RegressionDesign) -> list[str]:
        if not self.knots.points:
            return []
        if design.expansion is None:
            return ["exact GP"]

        structure = self.knots.structure
        if structure.block:
            solver = "blocked"
        elif structure.series is not None:
            solver = "series"
        else:
            solver = "direct"

        line = f"{solver} solver, {self.knots.size - len(design.sds):,} directions"
        if any(structure.expanded):
            line += f"; {describe_basis(design.expansion)}"
        return [line]

    @property
    def _negligible_variance(self) -> float:
        return NEGLECTED_SHARE / self.knots.information

    def _fixed_part(
        self, hyper: Hyperdraws, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        """The part of the predictor that the kept coefficients give: (draws, n)."""
        coefficients = self.design.coefficient_values(hyper.sets, hyper.picks, latent)
        coefficients = coefficients * mask[: rows.columns.shape[1]]
        # Coded columns can multiply only from the left.
        return (rows.columns @ coefficients.T).T

    # The terms at new rows. Here i is a term's place among the knots, which may not be its number.

    def _kept(self, terms: Sequence[AtRows], mask: np.ndarray) -> list[AtRows]:
        p = len(self.design.sds)
        return [at_rows for at_rows in terms if mask[p + at_rows.term.number]]

    def _runs(
        self, rows: Rows, mask: np.ndarray, start: int = 0
    ) -> Iterator[tuple[slice, list[AtRows]]]:
        """Runs of the rows, halved until they fit in memory, each with all its terms."""
        n = len(rows.columns)
        sites = self._sites_of_terms(rows, mask)
        if n <= 1 or self._cross_entries(rows, sites) <= _MOST_CROSS_ENTRIES:
            yield slice(start, start + n), self._terms_at(rows, mask, sites)
            return

        half = n // 2
        yield from self._runs(take(rows, slice(half)), mask, start)
        yield from self._runs(take(rows, slice(half, None)), mask, start + half)

    def _sites_of_terms(
        self, rows: Rows, mask: np.ndarray
    ) -> list[tuple[TermSites, np.ndarray | None]]:
        """For each term but a series, which comes last: its sites, and each row's level.

        A term that is masked or differentiated has one site, with a gain of zero.
        """
        n = len(rows.columns)
        p = len(self.design.sds)
        found = []
        for term in self.knots.terms:
            if isinstance(term, SeriesCovariance):
                continue
            inputs = term.inputs(rows)
            if mask[p + term.number] and rows.derivative is None:
                sites = self._sites(term, inputs)
            else:
                sites = TermSites(inputs.x[:1], np.zeros((n, 1), np.int32), np.zeros((n, 1)))
            found.append((sites, inputs.level))
        return found

    def _sites(self, term: TermCovariance, inputs: Inputs) -> TermSites:
        """The nodes of cubic cells, if few of them follow the term; or the distinct inputs."""
        line = line_of(term, inputs.x)
        if line and has_many_values(inputs.x[:, line[0]]):
            pilot = PilotCovariance(term, [self.knots.typical])
            allowed = self._negligible_variance / max(np.max(inputs.gain**2), 1e-300)
            most_cells = len(inputs.x) // _LEAST_ROWS_PER_CELL
            coarse = CubicCells.over(inputs.x[:, line[0]])
            cells, are_fine = refine_cells(coarse, pilot, inputs.x, allowed, most_cells, True)
            if are_fine:
                return cells.sites(inputs.x, inputs.gain, line)
        return distinct_sites(inputs.x, inputs.gain)

    def _cross_entries(
        self, rows: Rows, sites: Sequence[tuple[TermSites, np.ndarray | None]]
    ) -> int:
        """Roughly, the numbers that are held while predicting at these rows."""
        n = len(rows.columns)
        entries = 0
        if isinstance(rows.columns, CodedColumns):
            # They have to be written out.
            entries += n * len(self.design.sds)

        for i, term in enumerate(self.knots.terms):
            knot_count = len(self.knots.prepared[i][0])
            if isinstance(term, SeriesCovariance):
                # Each row has a slope in every other coordinate.
                entries += n * (self.knots.size - knot_count)
            elif rows.derivative is not None:
                stencil_points = rows.derivative.order + 3
                entries += n * stencil_points * (knot_count + term.width)
            else:
                term_sites, _ = sites[i]
                entries += len(term_sites) * (knot_count + term.width)
        return entries

    def _terms_at(
        self, rows: Rows, mask: np.ndarray, sites: Sequence[tuple[TermSites, np.ndarray | None]]
    ) -> list[AtRows]:
        """Every term at the rows, given `_sites_of_terms`."""
        p = len(self.design.sds)
        terms: list[AtRows] = []
        for i, term in enumerate(self.knots.terms):
            knots = self.knots.prepared[i]
            position = self.knots.positions[i]
            if isinstance(term, SeriesCovariance):
                terms.append(SeriesAtRows.of(term, knots, position, rows, mask[p + term.number]))
                continue

            derivative = None if rows.derivative is None else self._derivative_at(i, rows)
            if derivative is not None:
                terms.append(derivative)
                continue

            term_sites, level = sites[i]
            points = term.prepare(term_sites.points)
            terms.append(TermAtRows(term, knots, position, term_sites, points, level))
        return terms

    def _corrections(self, terms: Sequence[AtRows], rows: Rows) -> list[RemainderCorrection]:
        """For each of the kept `terms`, what becomes of its remainder in their sum.

        Knots were chosen with a series as noise. So what they leave at a fitted row was fitted as
        part of the series: it cancels from the sum at that row, and is an error beside it.
        """
        corrections = [RemainderCorrection()] * len(terms)
        series = terms[-1] if terms else None
        if not isinstance(series, SeriesAtRows) or self.series_rows is None or rows.derivative:
            return corrections

        nearest, weights = series.nearest(self.series_rows)
        for i, term in enumerate(terms):
            if isinstance(term, TermAtRows):
                corrections[i] = term.correction(self.knots.typical, rows, nearest, weights)
        return corrections

    # Derivatives.

    def _derivative(
        self,
        i: int,
        stencils: Differences,
        sites: TermSites,
        level: np.ndarray | None,
        beyond: np.ndarray,
    ) -> DerivativeAtRows:
        return DerivativeAtRows(
            term=self.knots.terms[i],
            knots=self.knots.prepared[i],
            position=self.knots.positions[i],
            sites=sites,
            points=stencils.points,
            level=level,
            differences=stencils,
            beyond=beyond,
        )

    def _derivative_at(self, i: int, rows: Rows) -> DerivativeAtRows | None:
        """A term's derivative, with a site for each row; None if it is zero."""
        assert rows.derivative is not None
        term = self.knots.terms[i]
        typical = self.knots.typical
        stencils = differences(self.knots.structure, term, rows, typical)
        if stencils is None:
            return None

        n = len(rows.columns)
        inputs = term.inputs(rows)
        sites = TermSites(inputs.x, np.arange(n, dtype=np.int32)[:, None], np.ones((n, 1)))
        beyond = np.zeros(n)
        if term.expanded:
            beyond = beyond_basis(self.design, typical, rows.derivative, term, inputs)
        return self._derivative(i, stencils, sites, inputs.level, beyond)

    def _derivative_on_cells(
        self, i: int, rows: Rows, params: Params, latent: np.ndarray
    ) -> DerivativeAtRows | None:
        """A term's derivative by cubics that follow that of one latent vector, for `values` alone.

        None unless the term reads only this input, at many values, and few cells are enough.
        """
        assert rows.derivative is not None
        order = rows.derivative.order
        term = self.knots.terms[i]
        columns, gain_power = term.along(rows.derivative)
        x, gain, level = term.inputs(rows)

        reads_only_this_input = not gain_power and level is None and len(columns) == x.shape[1]
        if not reads_only_this_input or isinstance(term, SeriesCovariance):
            return None
        if not has_many_values(x[:, 0]):
            return None
        at_rows = differences(self.knots.structure, term, rows, self.knots.typical)
        if at_rows is None:
            return None

        knots = self.knots.prepared[i]
        duals = latent[self.knots.positions[i]]

        def derivative_at(nodes: np.ndarray) -> np.ndarray:
            stencils = at_rows.along(term, nodes.ravel(), order)
            values = term.matrix(params, stencils.points, knots) @ duals
            by_node = values.reshape(stencils.weights.shape)
            return (by_node @ stencils.weights[0]).reshape(nodes.shape)

        def outer_products(nodes: np.ndarray) -> np.ndarray:
            # Cells are refined against a covariance, and these are that of one function.
            values = derivative_at(nodes)
            return values[:, None] * values[:, :, None]

        # The same share of its size as predictions neglect of the term itself.
        some_inputs = x[:: len(x) // 64, 0]
        relative_size = np.mean(derivative_at(some_inputs) ** 2) / term.variance(params, x)
        allowed = self._negligible_variance / np.max(gain**2) * relative_size
        most_cells = min(len(x) // _LEAST_ROWS_PER_CELL, _MOST_DERIVATIVE_CELLS)
        cells, are_fine = CubicCells.over(x[:, 0]).refined(
            outer_products, allowed, most_cells, True
        )
        if not are_fine:
            return None

        sites = cells.sites(x, gain, columns)
        at_sites = at_rows.along(term, sites.points[:, 0], order)
        return self._derivative(i, at_sites, sites, level=None, beyond=np.zeros(len(gain)))

    # Averages of terms.

    def _summed(self, posterior: MixturePosterior, average: Average) -> np.ndarray:
        """Σ shares · k(rows, knots) in each component, laid out as the latent vector: (K, size)."""
        count = len(posterior.probabilities)
        sums = np.zeros((count, self.knots.size))
        for part, terms in self._runs(average.rows, average.mask):
            for component in range(count):
                params = take(posterior.hyper, component)
                for term in self._kept(terms, average.mask):
                    sums[component, term.position] += term.summed(params, average.shares[part])
        return sums

    def _averages_and_latent(
        self, posterior: MixturePosterior, averages: Sequence[Average]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each component, A and Cov(A z, z), both (q, size).

        The q averages are A z, for the latent vector z. The duals in z have the prior covariance
        K⁻¹, and the data take from that.
        """
        sums = np.stack([self._summed(posterior, average) for average in averages], axis=1)
        for linear, covariance in zip(sums, posterior.covariances or (), strict=True):
            assert isinstance(covariance, ConditionalCovariance)
            prior, factor = covariance.factored()

            under_prior = np.zeros_like(linear)
            for row, prior_row in zip(linear, under_prior, strict=True):
                for term, index in zip(prior.terms, self.knots.positions, strict=True):
                    if not row[index].any():
                        continue
                    solved = term.solve(np.atleast_2d(row[index]).T)
                    prior_row[index] = solved.T.reshape(index.shape)
                    row[index] = term.across_levels(row[index])

            yield linear, under_prior - factor.recover(linear.T).T
