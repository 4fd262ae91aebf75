"""Fit `Terms` to data: choose priors and starts, size the basis, and run the engine."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array

from .._arrays import warn
from ..bases._waves import Sine
from ..gp._exact import require_exact
from ..gp._expansion import Expansion
from ._compile import Bound
from ._data import Moments, Observed, Stream, reduce_rows
from ._design import Design
from ._engine import NEWTON_LIMIT, Engine, method_name
from ._families import Family
from ._gram import Operator, entries
from ._linear import WEIGHTS, GaussianProblem, LinearProblem, Regression, Summary
from ._model import Problem, require_hessian
from ._priors import check_prior_set, default_prior, resolve
from ._resize import Needs, complaint, first_basis, structured_axes
from ._space import Space
from ._terms import Terms, guessed_lengths

_MAX_RESIZES = 6
# Beyond this many operations for one Hessian, only one start is followed.
_COSTLY = 5e8


@dataclass(frozen=True)
class Options:
    family: Family
    method: Any
    priors: Any
    prior_set: str | None
    optimizer: Any
    key: Any


def _predictor(operator: Operator, params: dict[str, Any], z: Array) -> Array:
    return operator.predictor(params, z)


class _Run:
    def __init__(
        self, terms: Terms, data: Observed | Stream, moments: Moments, options: Options
    ) -> None:
        self.terms, self.data, self.options, self.n = terms, data, options, moments.count
        family = self.family = options.family
        check_prior_set(options.prior_set)
        self.gaussian = family.name == "gaussian"
        self.conjugate = self.gaussian and method_name(options.method) != "joint_map"
        center, scale = moments.center, moments.scale
        if not self.gaussian:
            assert isinstance(data, Observed)
            center, scale = family.baseline(data.y, data.offset, data.trials), 1.0
        constant = scale <= 1e-14 * abs(center)
        self.center, self.scale = center, max(abs(center), 1.0) if constant else scale
        defaults = terms.default_priors(
            center, self.scale, 10.0 if self.gaussian else 5.0, options.prior_set
        )
        if family.parameter:
            defaults[family.parameter] = default_prior(
                family.parameter, self.scale, options.prior_set
            )
        self.priors = resolve(defaults, options.priors)
        if constant and self.priors["sigma"] is defaults["sigma"]:
            raise ValueError(
                f"The response is constant ({center:g} in {self.n} row{'s' * (self.n > 1)}), so it "
                'says nothing of the noise. Give more rows, or fix it with priors={"sigma": ...}.'
            )
        self.hyper = Space.of(terms.hyperparameters(self.priors))
        self.operator: Operator | None = None

    def problem(self, expansion: Expansion | None) -> Problem:
        data, exact = self.data, expansion is None and self.terms.kernel is not None
        if exact:
            require_exact(self.n)
        design = self.terms.design(self.priors, expansion, data.rows.inputs if exact else None)  # type: ignore[union-attr]
        newton = method_name(self.options.method) != "joint_map" or design.size <= NEWTON_LIMIT
        self.design = design = design.blocked() if isinstance(data, Observed) and newton else design
        if newton:
            require_hessian(design.size, entries(design), self.hyper.size)
        spaces = self.hyper, Space.of({WEIGHTS: (design.size,)}), design.layout()
        if isinstance(data, Stream):
            stats, guess = data.reduce(design)
            return GaussianProblem(Summary(design, guess, stats), *spaces)
        guess = np.array([self.center * (name == "intercept") for name in design.coefficients])
        if self.conjugate and not design.moves:
            stats, self.operator = reduce_rows(design, data, guess)
            return GaussianProblem(Summary(design, guess, stats), *spaces)
        self.operator = Operator.build(design, data.rows, gram=newton)
        if self.conjugate:
            residual = data.y - data.offset - data.rows.columns @ guess
            return GaussianProblem(Summary(design, guess, None, self.operator, residual), *spaces)
        return LinearProblem(
            Regression(self.operator, data.y, data.offset, data.trials, self.family.name), *spaces
        )

    def starts(self, design: Design) -> list[dict[str, Any]]:
        """Long, short and the shortest length scales, since each may hold an optimum of its own."""
        lengths = [0.7, 0.15]
        sines = (
            [w for _, _, w in design.expansion.waves() if isinstance(w, Sine)]
            if design.expansion
            else []
        )
        finest = min((6.6 * w.c / w.m for w in sines), default=0.03)
        lengths += [finest] if finest < 0.07 else []
        noise = {"sigma": self.scale / 3, "phi": 10.0, "gamma": 0.05, "intercept": self.center}
        starts = [self.terms.start(self.scale, length) | noise for length in lengths]
        if guess := guessed_lengths(self.terms):
            # Where terms could swap roles, the kernel's own length scales say which is which.
            starts.insert(0 if len(guess) > 1 else len(starts), starts[0] | guess)
        return starts if any(kind == "rho" for kind, _ in self.terms.parameters()) else starts[:1]

    def learns_rho(self, expansion: Expansion, axis: int) -> bool:
        factor = list(expansion.waves())[axis][0]
        return dict(self.terms.slots[factor]).get("rho") in self.hyper.names

    def finer(self, estimate: dict[str, Any], expansion: Expansion, axis: int) -> dict[str, Any]:
        """A start at which one axis's term takes up the fine structure that passed for noise."""
        factor, _, wave = list(expansion.waves())[axis]
        assert isinstance(wave, Sine)
        noise = estimate.get("sigma", 0.5)
        values = {"alpha": noise, "rho": 4 * wave.half_length / wave.m}
        start = {name: values[kind] + 0 * estimate[name] for kind, name in self.terms.slots[factor]}
        return estimate | start | {"sigma": noise / 2}

    def _costly(self) -> bool:
        design, layout = self.design, self.design.layout()
        width = design.size if layout is None else len(layout.border) + layout.blocks.shape[1]
        rereads = (design.moves or not self.conjugate) and len(design.terms) > 1
        return (layout is not None and entries(design) * width > _COSTLY / 5) or (
            rereads and self.n * width**2 > _COSTLY
        )

    def engine(
        self, expansion: Expansion | None, starts: list[dict[str, Any]] | None = None
    ) -> Engine:
        problem = self.problem(expansion)
        starts = starts or self.starts(self.design)
        noise = min(1.0, 4 / math.sqrt(self.n))
        scales = {"sigma": noise, "phi": min(1.0, 3 * noise), "gamma": min(1.0, 3 * noise)}
        return Engine(
            problem, starts, self.options.method, self.options.optimizer, scales, self._costly()
        )

    def information(self, estimate: dict[str, Any]) -> float:
        if self.gaussian:
            return self.n / float(estimate["sigma"]) ** 2
        assert isinstance(self.data, Observed)
        y, trials = self.data.y, self.data.trials
        if trials is None:
            return float(np.sum(y / (1 + y / estimate.get("phi", np.inf))))
        return float(np.sum(trials / (1 + (trials - 1) * estimate.get("gamma", 0)))) / 4

    def residuals(self, engine: Engine, estimate: dict[str, Any]) -> np.ndarray:
        """Pearson's."""
        data, family = self.data, self.family
        assert isinstance(data, Observed)
        eta = Bound(self.operator)(_predictor, estimate, engine.complete(engine.point).mean)
        mean = family.inverse_link(eta + data.offset)
        variance = family.variance(mean, data.trials, estimate.get(family.parameter or ""))
        return (data.y - mean * (1 if data.trials is None else data.trials)) / np.sqrt(
            variance + 1e-300
        )


def _distinct(x: np.ndarray) -> int:
    """The number of distinct values; exact when it is small enough to matter."""
    sample = len(np.unique(x[:: max(1, len(x) // 20_000)]))
    return sample if sample < 10_000 else len(x)


def _reaches(design: Design, engine: Engine) -> list[float]:
    """For each axis, the factor from the mode of ρ to its 95% quantile."""
    mode = engine.mode()
    sds = {
        name: sd for name, _, sd in engine.problem.hyper.pieces(np.linalg.norm(mode.spread, axis=1))
    }
    own = [
        np.max(sds.get(dict(design.slots[factor]).get("rho", ""), 0.0))
        for factor, _, _ in design.expansion.waves()
    ]
    return [math.exp(1.65 * min(sd, 1.2)) for sd in own]


def _with_basis(run: _Run, final: _Run) -> Engine:
    """Fit, and resize and refit until the basis suits the fitted length scales.

    `run` does the sizing, and `final` is what was asked for; they differ only for "joint_map".
    """
    terms, data = run.terms, run.data
    expansion, asked = terms.expansion, terms.asked
    if asked is not None:
        expansion = first_basis(
            terms.kernel, expansion, asked, run.n, 256 if run.conjugate else 128
        )
    engine = run.engine(expansion)
    inputs = data.rows.inputs if isinstance(data, Observed) else None
    distinct = [
        run.n if inputs is None else _distinct(inputs[f][:, a]) for f, a, _ in expansion.waves()
    ]
    listen = inputs is not None
    for attempt in range(_MAX_RESIZES + 1):
        estimate = engine.estimate()
        kernel, residuals = (
            run.design.kernel_at(estimate, np.log),
            partial(run.residuals, engine, estimate),
        )
        hidden = (
            structured_axes(kernel, expansion, inputs or (), residuals, distinct) if listen else []
        )
        hidden = [axis for axis in hidden if run.learns_rho(expansion, axis)]
        if asked is None or attempt == _MAX_RESIZES:
            break
        needs = Needs(kernel, expansion, asked, run.information(estimate), distinct)
        resized = needs.for_mode(hidden)
        if resized is expansion:
            if engine.method == "nuts" or final is not run:
                expansion = needs.for_sampling(_reaches(run.design, engine))
                if final is run and expansion is not resized:
                    engine = run.engine(expansion, [estimate])
            break
        before, expansion = engine.point.value, resized
        del engine, residuals
        starts = [estimate] + [run.finer(estimate, expansion, axis) for axis in hidden]
        engine = run.engine(expansion, starts)
        # Structure that a finer basis does not explain is not the basis's fault.
        listen &= not (hidden and attempt and engine.point.value > before - 2)
    if message := complaint(kernel, expansion, hidden):
        warn(message)
    return engine if final is run else final.engine(expansion, [estimate])


def regress_terms(
    terms: Terms, data: Observed | Stream, moments: Moments, options: Options
) -> dict[str, Any]:
    """The fields of a `LinearFit`. Call it in float64."""
    run = _Run(terms, data, moments, options)
    sized = terms.expansion is not None and any(terms.expansion.waves())
    sizer = run
    if method_name(options.method) == "joint_map" and any(a.m is None for a in terms.asked or ()):
        # Its rho shrinks as the basis grows, so a basis that followed it would never settle.
        sizer = _Run(terms, data, moments, replace(options, method="map"))
    engine = _with_basis(sizer, run) if sized else run.engine(terms.expansion)
    return {
        "_posterior": engine.posterior(options.key),
        "_hyper": run.hyper,
        "_design": run.design,
        "_likelihood": options.family.name,
        "_observed": data if isinstance(data, Observed) else None,
        "_counts": (moments.count, moments.skipped),
    }
