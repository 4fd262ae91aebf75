"""A fitted predictor as knots and duals: a term at x is k(x, knots) · duals, plus a remainder.

The remainder is what the knots leave of the prior. The data could not see it, so it keeps that
variance in predictions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Params, Uncached, take
from ..gp._exact import ExactGP
from ..gp._hsgp import HSGP
from ..inference._compile import precise
from ..inference._posterior import Posterior, Root
from ._covariance import Inputs, Prepared, Structure, TermCovariance
from ._derivative import beyond_basis, differences
from ._design import Design, Rows
from ._faces import Stored
from ._layer import knots_layer
from ._placed import NEGLECTED, Placed, Sloped
from ._sites import Cells, Sites, distinct_sites, has_many_values
from ._sizing import describe_basis
from ._subspace import Pilot, line_of, refine_cells
from .solvers._protocol import Cross, Factor, Prior, System, deviations, positions

# The most numbers in the covariances between new sites and the knots, and in all kept factors.
_CROSS_ENTRIES, _KEPT_ENTRIES = 2**23, 2**25
# The mean square of standard normal weights that the data have a use for.
_IN_USE = 0.25


@dataclass(frozen=True, eq=False)
class Knots(Uncached):
    structure: Structure
    # The knots of each of its terms. None stands for the weights of the term's basis.
    points: tuple[np.ndarray | None, ...]
    # The sum of the rows' precisions, and hyperparameters near the mode.
    information: float
    typical: Params
    # Whether σ scales the noise of the reduced data. If not, that is in their weights.
    conjugate: bool = True

    @property
    def design(self) -> Design:
        return self.structure.design

    @property
    def terms(self) -> list[TermCovariance]:
        return self.structure.terms

    @property
    def bounded(self) -> bool:
        return any(self.structure.expanded)

    @cached_property
    def prepared(self) -> list[Prepared]:
        pairs = zip(self.terms, self.points, strict=True)
        # The first to ask may be a summary, in the caller's precision.
        with precise():
            return [term.weights() if x is None else term.prepare(x) for term, x in pairs]

    @cached_property
    def positions(self) -> list[np.ndarray]:
        pairs = zip(self.terms, self.prepared, strict=True)
        return positions(len(self.design.spreads), [(len(x[0]), term.levels) for term, x in pairs])

    @cached_property
    def size(self) -> int:
        return len(self.design.spreads) + sum(index.size for index in self.positions)

    def prior(self, params: Params) -> Prior:
        pairs = zip(self.terms, self.prepared, strict=True)
        terms = tuple(term.prior(params, knots) for term, knots in pairs)
        return Prior(self.design.spreads, terms, self.noise(params))

    def noise(self, params: Params) -> float:
        return params.get("sigma", 1.0) ** 2 if self.conjugate else 1.0

    def require(self, method: str) -> None:
        pass

    def uses_last_functions(self, params: Params, latent: np.ndarray) -> bool:
        """Whether the data may have a use for the last tenth of any basis that was given."""
        for term, knots, index in zip(self.terms, self.prepared, self.positions, strict=True):
            if not term.expanded:
                continue
            if [type(face) for face in term.faces] != [Stored]:
                return True
            (every,) = term.weights()
            last = (every[-max(len(every) // 10, 4) :],)
            weights = latent[index] @ term.matrix(params, knots, last)
            variances = np.diagonal(term.matrix(params, last, last))
            if np.mean(weights**2 / (variances + 1e-300)) > _IN_USE:
                return True
        return False

    def _sites(self, term: TermCovariance, inputs: Inputs) -> Sites:
        along = line_of(term, inputs.x)
        if along and has_many_values(inputs.x[:, along[0]]):
            cells, fine = refine_cells(
                Cells.over(inputs.x[:, along[0]]),
                Pilot(term, [self.typical]),
                inputs.x,
                NEGLECTED / self.information / max(np.max(inputs.gain**2), 1e-300),
                len(inputs.x) // 8,
                per_row=True,
            )
            if fine:
                return cells.sites(inputs.x, inputs.gain, along)
        return distinct_sites(inputs.x, inputs.gain)

    def _sloped(self, number: int, rows: Rows) -> Placed | None:
        term, n = self.terms[number], len(rows.columns)
        found, inputs = differences(self.structure, term, rows, self.typical), term.inputs(rows)
        if found is None or rows.slope is None:
            return None
        sites = Sites(inputs.x, np.arange(n, dtype=np.int32)[:, None], np.ones((n, 1)))
        beyond = (
            beyond_basis(self.design, self.typical, rows.slope, term, inputs)
            if term.expanded
            else np.zeros(n)
        )
        return Sloped(
            term,
            self.prepared[number],
            self.positions[number],
            sites,
            found.points,
            inputs.level,
            found,
            beyond,
        )

    def _place(self, rows: Rows, mask: np.ndarray, whole: bool = False) -> Iterator[list[Placed]]:
        """The terms on consecutive runs of the rows. One that is masked has a gain of zero."""
        n, p, found, entries = len(rows.columns), len(self.design.spreads), [], 0
        for term, knots in zip(self.terms, self.prepared, strict=True):
            inputs = term.inputs(rows)
            if mask[p + term.number] and not rows.slope:
                sites = self._sites(term, inputs)
            else:
                sites = Sites(inputs.x[:1], np.zeros((n, 1), np.int32), np.zeros((n, 1)))
            found.append((sites, inputs.level))
            points = n * (rows.slope.order + 3) if rows.slope else len(sites)
            entries += points * (len(knots[0]) + term.width)
        if not whole and n > 1 and entries > _CROSS_ENTRIES:
            for half in (slice(n // 2), slice(n // 2, None)):
                yield from self._place(take(rows, half), mask)
            return
        yield [
            (rows.slope and self._sloped(i, rows))
            or Placed(
                term, self.prepared[i], self.positions[i], sites, term.prepare(sites.points), level
            )
            for i, (term, (sites, level)) in enumerate(zip(self.terms, found, strict=True))
        ]

    def _shown(self, placed: Sequence[Placed], mask: np.ndarray) -> list[Placed]:
        return [own for own in placed if mask[len(self.design.spreads) + own.term.number]]

    def _coefficients(self, hyper: Params, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        design = self.design
        values = design.means + design.spreads * z[:, : len(design.spreads)]
        for i, name in enumerate(design.coefficients):
            values[:, i] = hyper[name][index] if name in hyper else values[:, i]
        return values

    def values(
        self, hyper: Params, index: np.ndarray, latent: np.ndarray, rows: Rows, mask: np.ndarray
    ) -> np.ndarray:
        coefficients = self._coefficients(hyper, index, latent) * mask[: rows.columns.shape[1]]
        out, start = coefficients @ rows.columns.T, 0
        for placed in self._place(rows, mask) if mask[rows.columns.shape[1] :].any() else ():
            part = slice(start, start := start + len(placed[0].sites.index))
            for params, own in components(hyper, index):
                for term in self._shown(placed, mask):
                    out[own, part] += term.values(params, latent[own]).T
        return out

    def variances(self, posterior: Posterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        count, start = len(posterior.shares), 0
        out = np.zeros((count, len(rows.columns)))
        columns = rows.columns * mask[: rows.columns.shape[1]]
        for placed in self._place(rows, mask):
            part = slice(
                start, start := start + len(placed[0].sites.index) if placed else len(columns)
            )
            for params, own in components(posterior.hyper, np.arange(count)):
                spread = posterior.spreads[own[0]] if posterior.spreads else None
                for term in self._shown(placed, mask):
                    out[own, part] += term.variance(params, given_knots=spread is None)
                if isinstance(spread, Conditional):
                    crosses = [Cross(t.sites, t.cross(params), t.level) for t in placed]
                    out[own, part] -= spread.factored()[1].explained(columns[part], crosses)
        return out

    def remainders(
        self,
        rng: np.random.Generator,
        hyper: Params,
        index: np.ndarray,
        rows: Rows,
        mask: np.ndarray,
        given_knots: bool = True,
    ) -> np.ndarray:
        out, (placed,) = np.zeros((len(index), len(rows.columns))), self._place(rows, mask, True)
        negligible = NEGLECTED / self.information if given_knots else 0.0
        for params, own in components(hyper, index):
            for term in self._shown(placed, mask):
                out[own] += term.remainder(rng, params, len(own), given_knots, negligible).T
        return out

    def prior_draws(
        self,
        rng: np.random.Generator,
        hyper: Params,
        index: np.ndarray,
        rows: Rows,
        mask: np.ndarray,
    ) -> np.ndarray:
        z = rng.normal(size=(len(index), rows.columns.shape[1]))
        fixed = (self._coefficients(hyper, index, z) * mask[: z.shape[1]]) @ rows.columns.T
        return fixed + self.remainders(rng, hyper, index, rows, mask, given_knots=False)

    def layer(
        self, design: Design, params: Params, latent: np.ndarray, rows: Rows | None
    ) -> HSGP | ExactGP:
        return knots_layer(self, design, params, latent, rows)

    def describe(self, design: Design) -> list[str]:
        if not self.points:
            return []
        solver = "blocked" if self.structure.block else "direct"
        seen = f"{solver} solver, {self.size - len(design.spreads):,} directions"
        if design.expansion is None:
            return ["exact GP"]
        return [
            f"{seen}; {describe_basis(design.expansion)}" if any(self.structure.expanded) else seen
        ]


def components(hyper: Params, index: np.ndarray) -> Iterator[tuple[Params, np.ndarray]]:
    """Each distinct set of hyperparameters that `index` picks, with the places that pick it."""
    table = np.column_stack(
        [0 * index, *(v[index].reshape(len(index), -1) for v in hyper.values())]
    )
    sets = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(sets, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(sets[order])) + 1):
        yield {name: values[index[own[0]]] for name, values in hyper.items()}, own


@dataclass(frozen=True, eq=False)
class Conditional(Uncached):
    """The spread of the latent vector at one set of hyperparameters, factored when it is needed."""

    knots: Knots
    params: Params
    system: System
    coefficient_root: np.ndarray

    @classmethod
    def of(
        cls, knots: Knots, params: Params, system: System, prior: Prior, factor: Factor
    ) -> "Conditional":
        own = cls(knots, params, system, np.asarray(factor.coefficient_root))
        own._keep(prior, factor)
        return own

    def _keep(self, prior: Prior, factor: Factor) -> None:
        # A posterior has some tens of these.
        if 16 * self.system.rows * sum(i.shape[-1] for i in self.knots.positions) <= _KEPT_ENTRIES:
            vars(self)["_kept"] = prior, factor

    def factored(self) -> tuple[Prior, Factor]:
        if "_kept" in vars(self):
            return vars(self)["_kept"]
        prior = self.knots.prior(self.params)
        self._keep(prior, factor := self.system.factor(prior))
        return prior, factor

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        noise = rng.normal(size=(self.knots.size + self.system.rows, n))
        return deviations(self.system, *self.factored(), noise)[1].T

    def leading(self, p: int) -> Root:
        return Root(self.coefficient_root).leading(p)
