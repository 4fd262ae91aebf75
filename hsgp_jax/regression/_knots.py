"""A fitted predictor as knots and duals: a term at x is k(x, knots) · duals, plus a remainder.

The remainder is what the knots leave of the prior. The data could not see it, so it keeps that
variance in predictions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Params, Uncached
from ..gp._exact import ExactGP
from ..gp._hsgp import HSGP
from ..inference._posterior import Posterior, Root, take
from ._covariance import Inputs, Prepared, Structure, TermCovariance
from ._design import Design, Rows
from ._layer import knots_layer
from ._pivoting import pivot
from ._sites import Cells, Sites, distinct_sites, has_many_values
from ._sizing import describe_basis
from ._subspace import Pilot, line_of, refine_cells
from .solvers._linalg import solve_lower
from .solvers._protocol import JITTER, Cross, Factor, Prior, System, deviations, positions

# The most numbers in the covariances between new sites and the knots, and in all kept factors.
_CROSS_ENTRIES, _KEPT_ENTRIES = 2**23, 2**25
# No posterior variance is below 1 / information. Predictions neglect this share of that.
_NEGLECTED = 1e-3
# A remainder's draws are joint up to this rank. Beyond it, sites are independent.
_JOINT_RANK = 1024


class _Placed(NamedTuple):
    """A term at new rows."""

    term: TermCovariance
    knots: Prepared
    position: np.ndarray
    sites: Sites
    points: Prepared
    level: np.ndarray | None

    def cross(self, params: Params) -> np.ndarray:
        return self.term.matrix(params, self.points, self.knots)

    def groups(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each level that occurs, with its rows."""
        assert self.level is not None
        order = np.argsort(self.level, kind="stable")
        levels, starts = np.unique(self.level[order], return_index=True)
        return zip(levels.tolist(), np.split(order, starts[1:]), strict=True)

    def values(self, params: Params, latent: np.ndarray) -> np.ndarray:
        """(rows, k), for (k, size) latent vectors."""
        cross, duals, levels = self.cross(params), latent.T[self.position], self.term.levels
        if self.level is None:
            return self.sites.matrix @ (cross @ duals)
        if self.term.centered:
            duals = (duals - duals.mean(axis=0)) * levels / (levels - 1)
        features, out = self.sites.matrix @ cross, np.zeros((len(self.level), len(latent)))
        if len(latent) == 1:
            known, at = self.level < levels, np.minimum(self.level, levels - 1)
            return (known * np.einsum("ij,ij->i", features, duals[at, :, 0]))[:, None]
        for level, rows in self.groups():
            out[rows] = features[rows] @ duals[level] if level < levels else 0
        return out

    def carried(self, params: Params) -> np.ndarray:
        """G, with GᵀG the part of the sites' covariance that the knots carry."""
        return solve_lower(self.term.prior(params, self.knots).root(), self.cross(params).T)

    def variance(self, params: Params, given_knots: bool) -> np.ndarray:
        """The prior's, on each row."""
        blocks = self.term.blocks(params, self.points, self.sites.width)
        variance = self.sites.quadratic(blocks)
        if not given_knots:
            return variance
        carried = self.carried(params).T.reshape(len(blocks), self.sites.width, -1)
        known = True if self.level is None else self.level < self.term.levels
        return variance - known * self.sites.quadratic(carried @ carried.mT)

    def remainder(
        self, rng: np.random.Generator, params: Params, k: int, given_knots: bool, negligible: float
    ) -> np.ndarray:
        """(rows, k) draws from the prior, or of what the knots leave of it."""
        term, points, n = self.term, self.points, len(self.sites)
        carried = self.carried(params) if given_knots else np.zeros((0, n))
        variance = term.blocks(params, points)[:, 0, 0]
        left = np.maximum(variance - np.sum(carried**2, axis=0), 0)
        # Each site is followed to a small share of its own variance.
        weight = 1 / (_NEGLECTED * left + negligible + 10 * JITTER * variance + 1e-300)

        def covariance(a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
            return term.matrix(params, take(points, a), points if b is None else take(points, b))

        root, apart = carried[:0], np.zeros(n)
        if np.max(weight * left) > 1:
            found = pivot(
                covariance,
                variance,
                weight,
                lambda loss, _: loss.max(axis=1) <= 1,
                _JOINT_RANK,
                carried,
            )
            root, apart = found.factor, apart if found.enough else np.sqrt(found.left)

        def draw(sites: np.ndarray | slice, noise: np.ndarray) -> np.ndarray:
            own = apart[sites]
            extra = own[:, None] * rng.normal(size=(len(own), k)) if own.any() else 0
            return root[:, sites].T @ noise + extra

        if self.level is None:
            return self.sites.matrix @ draw(slice(None), rng.normal(size=(len(root), k)))
        groups, out = list(self.groups()), np.empty((len(self.level), k))
        noise = rng.normal(size=(len(groups), len(root), k))
        if term.centered:
            absent = (term.levels - len(groups)) ** 0.5 * rng.normal(size=noise.shape[1:])
            noise -= (noise.sum(axis=0) + absent) / term.levels
            noise *= (term.levels / (term.levels - 1)) ** 0.5
        for (level, rows), own in zip(groups, noise, strict=True):
            sites, index = np.unique(self.sites.index[rows], return_inverse=True)
            values = draw(sites, own)
            if level >= term.levels:
                values += carried[:, sites].T @ rng.normal(size=(len(carried), k))
            out[rows] = np.einsum("ij,ijk->ik", self.sites.weights[rows], values[index])
        return out


@dataclass(frozen=True, eq=False)
class Knots(Uncached):
    structure: Structure
    # The knots of each of its terms. None stands for the weights of the term's basis.
    points: tuple[np.ndarray | None, ...]
    # The sum of the rows' precisions, and hyperparameters near the mode.
    information: float
    typical: Params

    @property
    def design(self) -> Design:
        return self.structure.design

    @property
    def terms(self) -> list[TermCovariance]:
        return self.structure.terms

    @cached_property
    def prepared(self) -> list[Prepared]:
        pairs = zip(self.terms, self.points, strict=True)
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
        return Prior(self.design.spreads, terms, params.get("sigma", 1.0) ** 2)

    def _sites(self, term: TermCovariance, inputs: Inputs) -> Sites:
        along = line_of(term, inputs.x)
        if along and has_many_values(inputs.x[:, along[0]]):
            cells, fine = refine_cells(
                Cells.over(inputs.x[:, along[0]]),
                Pilot(term, [self.typical]),
                inputs.x,
                _NEGLECTED / self.information / max(np.max(inputs.gain**2), 1e-300),
                len(inputs.x) // 8,
                per_row=True,
            )
            if fine:
                return cells.sites(inputs.x, inputs.gain, along)
        return distinct_sites(inputs.x, inputs.gain)

    def _place(self, rows: Rows, mask: np.ndarray, whole: bool = False) -> Iterator[list[_Placed]]:
        """The terms on consecutive runs of the rows. One that is masked has a gain of zero."""
        n, p, found = len(rows.columns), len(self.design.spreads), []
        for term in self.terms:
            inputs = term.inputs(rows)
            if mask[p + term.number]:
                sites = self._sites(term, inputs)
            else:
                sites = Sites(inputs.x[:1], np.zeros((n, 1), np.int32), np.zeros((n, 1)))
            found.append((sites, inputs.level))
        widths = [len(x[0]) + term.width for term, x in zip(self.terms, self.prepared, strict=True)]
        if not whole and n > 1 and np.dot(widths, [len(s) for s, _ in found]) > _CROSS_ENTRIES:
            for half in (slice(n // 2), slice(n // 2, None)):
                yield from self._place(take(rows, half), mask)
            return
        yield [
            _Placed(term, knots, position, sites, term.prepare(sites.points), level)
            for term, knots, position, (sites, level) in zip(
                self.terms, self.prepared, self.positions, found, strict=True
            )
        ]

    def _shown(self, placed: Sequence[_Placed], mask: np.ndarray) -> list[_Placed]:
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
            for params, own in _components(hyper, index):
                for term in self._shown(placed, mask):
                    out[own, part] += term.values(params, latent[own]).T
        return out

    def variances(self, posterior: Posterior, rows: Rows, mask: np.ndarray) -> np.ndarray:
        count, start = len(posterior.shares), 0
        out, columns = (
            np.zeros((count, len(rows.columns))),
            rows.columns * mask[: rows.columns.shape[1]],
        )
        for placed in self._place(rows, mask):
            part = slice(
                start, start := start + len(placed[0].sites.index) if placed else len(columns)
            )
            for k in range(count):
                params = {name: values[k] for name, values in posterior.hyper.items()}
                spread = posterior.spreads[k] if posterior.spreads else None
                for term in self._shown(placed, mask):
                    out[k, part] += term.variance(params, given_knots=spread is None)
                if isinstance(spread, Conditional):
                    crosses = [Cross(own.sites, own.cross(params), own.level) for own in placed]
                    out[k, part] -= spread.factored()[1].explained(columns[part], crosses)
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
        negligible = _NEGLECTED / self.information if given_knots else 0.0
        for params, own in _components(hyper, index):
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
        seen = f"{self.size - len(design.spreads):,} directions"
        if design.expansion is None:
            return ["exact GP"]
        return [
            f"{describe_basis(design.expansion)}, in {seen}"
            if any(self.structure.expanded)
            else seen
        ]


def _components(hyper: Params, index: np.ndarray) -> Iterator[tuple[Params, np.ndarray]]:
    """Each set of hyperparameters that `index` picks, with the places that pick it."""
    order = np.argsort(index, kind="stable")
    picked, starts = np.unique(index[order], return_index=True)
    for k, own in zip(picked, np.split(order, starts[1:]), strict=True):
        yield {name: values[k] for name, values in hyper.items()}, own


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
