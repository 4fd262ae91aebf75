"""The prior of a fit with no matrix: the variances of its weights, and of what is finer.

A weight's variance S is the kernel's spectral density at its frequency. A term's *tail* is the
integral of that density over the frequencies that its basis lacks.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Params
from ...bases._waves import Harmonic, Sine
from ...gp._expansion import Expansion
from ...inference._compile import Bound
from ...kernels._parts import parts
from ...kernels._stationary import Stationary
from ..model._design import RegressionDesign
from ._basis import narrow_axes
from ._low_frequencies import folded, splits
from ._neighbors import TermsAtRows

# The points of Gauss's rule on either side of an axis's last frequency.
_GAUSS_POINTS = 24


def _half_line_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ∫ dω from 0 to ∞: Gauss's rule in t, for ω = t³ and for ω = 1/t."""
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    t = (points + 1) / 2
    dt = weights / 2
    return np.r_[t**3, 1 / t], np.r_[3 * t**2 * dt, dt / t**2]


def _share_beyond(factor: Stationary, bases: Sequence[Sine]) -> Array:
    """The share of the variance at frequencies that the bases lack."""
    nodes, masses = _half_line_rule()
    lasts = [(wave.m + 0.5) * np.pi / (2 * wave.half_length) for wave in bases]
    grid = jnp.stack(jnp.meshgrid(*(last * nodes for last in lasts), indexing="ij"), -1)
    is_outside = np.max(np.meshgrid(*[nodes] * len(bases), indexing="ij"), axis=0) > 1

    integral = factor.spectral_density(grid) * is_outside
    for last in reversed(lasts):
        integral = integral @ masses * last / np.pi
    return jnp.fmin(integral / factor.alpha**2, 1)


def _spectra(
    bundle: tuple[RegressionDesign, list[Expansion]], params: Params
) -> tuple[Array, list[Array], Array]:
    """S at the basis's frequencies and at each split's nodes, and each term's share beyond both."""
    design, nodes = bundle
    kernel = design.kernel_at(params)

    log_kept: list[Array | float] = []
    for part, bases in zip(parts(kernel), design.expansion.bases, strict=True):
        if isinstance(part.factor, Stationary):
            log_kept.append(jnp.log1p(-_share_beyond(part.factor, bases)))
        else:
            log_kept.append(0.0)
    shares = jnp.stack([-jnp.expm1(sum(log_kept[i] for i in term)) for term in design.terms])

    whole = design.expansion.scales(kernel) ** 2
    broad = [expansion.scales(kernel) ** 2 for expansion in nodes]
    return whole, broad, shares


def _inverse_mean_square(axis: Any) -> float:
    """One over the mean square of an axis's functions."""
    if isinstance(axis, Sine):
        return 2 * axis.half_length
    if isinstance(axis, Harmonic):
        return 2
    return axis.size


class PriorSpectrum(NamedTuple):
    """The prior's variances at one setting of the hyperparameters."""

    whole: np.ndarray  # S, at each function of the basis
    variances: np.ndarray  # of the solver's weights: S less what is split off, then those parts
    tails: np.ndarray  # the variance of each term beyond its basis, for a gain of 1


class PriorVariances(NamedTuple):
    """The solver's prior: C = Φ diag(variances) Φᵀ + diag(tail) + noise."""

    variances: np.ndarray  # those of the `spectrum`, then of the tail within clusters of rows
    tail: np.ndarray  # on each row that is in no cluster
    spectrum: PriorSpectrum


class Spectra:
    """A design's `PriorSpectrum` at any hyperparameters. A term that was given its m has no tail.

    Terms are split where their boundary is too near for the `typical` hyperparameters.
    """

    def __init__(self, design: RegressionDesign, has_tail: Sequence[bool], typical: Params) -> None:
        self.narrow = narrow_axes(design, has_tail, typical)
        self._has_tail = np.array(has_tail)
        self._expansion = design.expansion
        self._splits = splits(design.expansion, self.narrow)
        self._bound = Bound((design, [split.nodes for split in self._splits]))
        self.folds = tuple(split.fold for split in self._splits)

    def __call__(self, params: Params, terms: TermsAtRows) -> PriorSpectrum:
        whole, broad, shares = self._bound(_spectra, params)
        variances = np.concatenate([whole, *broad])
        for split in self._splits:
            variances[self._expansion.slices[split.term]] *= split.rest

        signals = [term.variance(params, inputs.x) for term, inputs in terms]
        return PriorSpectrum(whole, variances, shares * self._has_tail * signals)

    def standardized(self, spectrum: PriorSpectrum, weights: np.ndarray) -> np.ndarray:
        """The solver's `weights` as the basis's, in units of the root of S."""
        of_basis = folded(self.folds, weights, len(spectrum.whole))
        return of_basis / (np.sqrt(spectrum.whole) + 1e-300)

    def visibilities(self, spectrum: PriorSpectrum, terms: TermsAtRows) -> list[np.ndarray]:
        """For each term, the variance that each of its functions gives to a typical row."""
        by_term = []
        for (term, inputs), part in zip(terms, self._expansion.slices, strict=True):
            volume = math.prod(map(_inverse_mean_square, self._expansion.axes(term.number)))
            by_term.append(spectrum.whole[part] * np.mean(inputs.gain**2) / volume)
        return by_term
