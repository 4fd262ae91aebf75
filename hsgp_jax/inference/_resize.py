"""Size a basis from the data, and check it against the fitted hyperparameters.

Nothing here reads the ρ that the kernel was built with, so a fit does not depend on the units of x.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..bases._discrete import Cumulative, Discrete
from ..bases._waves import Sine
from ..gp._expansion import Expansion
from ..gp._sizing import Request, settings, size, spectra, term_axes, term_errors
from ..kernels._base import Kernel

_MAX_C = 16.0
# The most weights for one term; and for one level of a term with very many, the most matrix
# entries.
_MAX_WEIGHTS = 1536
_MAX_ENTRIES = 1_100_000
# Functions are added until the data would determine less than this share of the last one.
_LEAST_SIGNAL = 0.1
# The error allowed where a sampler is in the tails of ρ.
_TAIL_TOLERANCE = 0.1


def _rung(m: float) -> int:
    """Sizes come from a short ladder, so that compiled programs are reused."""
    return min(k << max(0, math.ceil(math.log2(max(m, 1) / k))) for k in (8, 12))


def _levels(expansion: Expansion, term: int) -> int:
    axes = expansion.axes(term)
    return math.prod(
        b.size for b in axes if isinstance(b, Discrete) and not isinstance(b, Cumulative)
    )


def _capped(expansion: Expansion, waves: list[Any], asked: Sequence[Request]) -> Expansion:
    groups, levels = (
        term_axes(expansion),
        [_levels(expansion, t) for t in range(len(expansion.terms))],
    )

    def width(term: int) -> int:
        return math.prod(waves[i].size for i in groups[term])

    def cap(term: int, most: float) -> None:
        free, excess = [i for i in groups[term] if asked[i].m is None], width(term) / max(most, 16)
        for i in free if excess > 1 else ():
            waves[i] = replace(waves[i], m=max(4, int(waves[i].m / excess ** (1 / len(free)))))

    blocks = [term for term, count in enumerate(levels) if count == max(levels) > 5]
    for term in blocks:
        cap(term, max(_MAX_WEIGHTS // levels[term], math.isqrt(_MAX_ENTRIES // levels[term])))
    # Every weight of a large factor meets every weight of the other terms.
    border = 4 * _MAX_ENTRIES / max(1, sum(levels[term] * width(term) for term in blocks))
    others = [term for term in range(len(levels)) if term not in blocks]
    for term in others:
        cap(term, min(_MAX_WEIGHTS, max(border / len(others), 64)) / levels[term])
    return expansion.with_waves(waves)


def _plain_axes(expansion: Expansion) -> dict[int, int]:
    """Axis → term, for the terms with one continuous axis."""
    return {group[0]: term for term, group in enumerate(term_axes(expansion)) if len(group) == 1}


def first_basis(
    kernel: Kernel, expansion: Expansion, asked: Sequence[Request], n: int, ample: int
) -> Expansion:
    """A lone term starts with up to `ample` functions, since a resize costs a compilation."""
    waves, plain = [], _plain_axes(expansion)
    for i, (spectrum, (_, _, wave)) in enumerate(
        zip(spectra(kernel, expansion), expansion.waves(), strict=True)
    ):
        m, c = asked[i].m, asked[i].c
        if isinstance(wave, Sine):
            spectrum = replace(spectrum, rho=0.6 * wave.half_range)
            wave = replace(
                wave, c=c or min(spectrum.size_c(wave, spectrum.tolerance, 1.2).c, _MAX_C)
            )
            least = spectrum.size_m(wave, spectrum.tolerance, 1.4)
            if i in plain and _levels(expansion, plain[i]) == 1:
                least = max(least, min(n, ample if len(expansion.terms) == 1 else ample // 4))
            m = m or _rung(least)
        waves.append(replace(wave, m=m or 12))
    return _capped(expansion, waves, asked)


class Needs:
    """What the fitted `kernel` asks of each axis.

    `information` is the data's total precision about a constant, and `distinct` counts each axis's
    inputs.
    """

    def __init__(
        self,
        kernel: Kernel,
        expansion: Expansion,
        asked: Sequence[Request],
        information: float,
        distinct: Sequence[int],
    ) -> None:
        self.expansion, self.asked, self.distinct = expansion, asked, distinct
        self.spectra, groups = spectra(kernel, expansion), term_axes(expansion)
        self.tolerances = [
            s.tolerance / max(len(g) for g in groups if i in g) for i, s in enumerate(self.spectra)
        ]
        self.signals = {}
        for i, term in _plain_axes(expansion).items():
            if not any(isinstance(b, Cumulative) for b in expansion.axes(term)):
                logs = [
                    kernel._factors()[j][0]._parameters().get("alpha", 0.0)
                    for j in expansion.terms[term]
                ]
                self.signals[i] = (
                    math.exp(2 * sum(map(float, logs))) * information / _levels(expansion, term)
                )

    def _m(self, i: int, wave: Any, margin: float, share: float = 1.0) -> float:
        """Within tolerance; and precise data need more, a `share` of which is asked for."""
        spectrum, signal = self.spectra[i], self.signals.get(i)
        visible = spectrum.resolve_m(wave, _LEAST_SIGNAL / signal) if signal else 0
        visible = min(visible, 2 * getattr(wave, "c", 1) * self.distinct[i], _MAX_WEIGHTS * 2 // 3)
        return max(spectrum.size_m(wave, self.tolerances[i], margin), share * visible)

    def _widened(self, i: int, wave: Any, *targets: tuple[float, float]) -> Any:
        if not isinstance(wave, Sine) or self.asked[i].c is not None:
            return wave
        return replace(
            wave, c=min(max(self.spectra[i].size_c(wave, *t).c for t in targets), _MAX_C)
        )

    def _resized(self, change: Any) -> Expansion:
        old = [wave for _, _, wave in self.expansion.waves()]
        waves = [change(i, wave) if self.asked[i].m is None else wave for i, wave in enumerate(old)]
        resized = _capped(self.expansion, waves, self.asked)
        same = all(
            a.m == b.m and 0.85 < getattr(a, "c", 1) / getattr(b, "c", 1) < 1.03
            for (_, _, a), b in zip(resized.waves(), old, strict=True)
        )
        return self.expansion if same else resized

    def for_mode(self, hidden: Sequence[int]) -> Expansion:
        """The expansion itself, if it will do. Along `hidden` axes the residuals have structure."""

        def change(i: int, wave: Any) -> Any:
            if i in hidden:
                # The fitted rho has missed the signal, so it is no guide to c.
                return replace(wave, m=_rung(3 * wave.m))
            coarse = wave.m < self._m(i, wave, 1.0, 0.7)
            if not coarse and self.spectra[i].errors(wave)[1] <= 0.7 * self.tolerances[i]:
                return wave
            new = self._widened(i, wave, (self.tolerances[i], 1.4))
            if wave.m >= self._m(i, new, 1.1, 0.8):
                return new
            return replace(new, m=max(wave.m, _rung(self._m(i, new, 1.4))))

        return self._resized(change)

    def for_sampling(self, reaches: Sequence[float]) -> Expansion:
        """No more functions than needed, but enough for ρ to wander by a factor `reaches` either
        way.
        """

        def change(i: int, wave: Any) -> Any:
            new = self._widened(i, wave, (self.tolerances[i], 1.4), (_TAIL_TOLERANCE, reaches[i]))
            tail = self.spectra[i].size_m(new, _TAIL_TOLERANCE, reaches[i])
            return replace(new, m=_rung(max(self._m(i, new, 1.2, 0.8), tail)))

        return self._resized(change)


def structured_axes(
    kernel: Kernel,
    expansion: Expansion,
    inputs: Sequence[np.ndarray],
    residuals: Any,
    distinct: Sequence[int],
) -> list[int]:
    """The axes along which neighboring residuals agree.

    A signal finer than the basis looks like noise, so the fitted ρ alone would never reveal it.
    `residuals` is called only if there is an axis to check.
    """
    plain, axes, values = _plain_axes(expansion), [], None
    for i, (factor, axis, wave) in enumerate(expansion.waves()):
        if (
            i not in plain
            or len(expansion.axes(plain[i])) > 1
            or not isinstance(expansion.bases[factor][axis], Sine)
        ):
            continue
        if kernel._factors()[factor][0]._moves() or wave.m >= wave.c * distinct[i]:  # type: ignore[union-attr]
            continue
        values = residuals() if values is None else values
        x = inputs[factor][:, axis]
        # Ties are shuffled, so that the order of the rows says nothing.
        shuffle = (
            np.random.default_rng(0).permutation(len(x)) if distinct[i] < len(x) else slice(None)
        )
        r = values[shuffle][np.argsort(x[shuffle])]
        products = r[1:] * r[:-1]
        # The residuals are standardized: the second bound is a share of the noise.
        if products.sum() > max(
            4 * math.sqrt(np.sum(products**2)), 0.02 * max(np.sum(r**2), len(r))
        ):
            axes.append(i)
    # Of several terms on one input, the finest is the one to follow it.
    waves, own = list(expansion.waves()), spectra(kernel, expansion) if axes else []
    names = {i: expansion.names[waves[i][0]][waves[i][1]] for i in axes}
    return [
        i
        for i in axes
        if i == min((j for j in axes if names[j] == names[i]), key=lambda j: own[j].rho)
    ]


def complaint(kernel: Kernel, expansion: Expansion, hidden: Sequence[int]) -> str | None:
    """What is wrong with a basis that will not be resized, if anything."""
    truncation, boundary, tolerance = term_errors(kernel, expansion).T
    error = truncation + boundary
    if np.all(error <= 2 * tolerance) and not hidden:
        return None
    mended = size(kernel, expansion, [Request() for _ in expansion.waves()], 1.4, 10**6)
    waves = [wave for _, _, wave in mended.waves()]
    for i, (_, _, wave) in enumerate(expansion.waves()):
        if i in hidden:
            finer = 3 * wave.m * max(1.0, waves[i].c / wave.c)  # type: ignore[union-attr]
            waves[i] = replace(waves[i], m=max(waves[i].m, math.ceil(finer)))
    (m, c), (good_m, good_c) = settings(expansion), settings(mended.with_waves(waves))
    fault = f"it loses up to {min(error.max(), 1):.0%} of the variance at the fitted rho"
    if np.all(error <= 2 * tolerance):
        fault = "the residuals still vary smoothly, on a finer scale than it can follow"
    return (
        f"The basis (m={m}, c={c}) is too poor for these data: {fault}. "
        f"Refit with m={good_m}, c={good_c}."
    )
