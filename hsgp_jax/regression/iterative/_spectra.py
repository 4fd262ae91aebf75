"""The prior of a fit with no matrix: the variances of its weights, and of what is finer."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Params
from ...bases._waves import Harmonic, Sine
from ...gp._expansion import Expansion
from ...inference._compile import Bound
from ...kernels._parts import parts
from ...kernels._stationary import Stationary
from ..model._design import Design
from ._basis import narrow_axes
from ._low_frequencies import folded, splits
from ._neighbors import TermsAtRows

# Gauss's rule on (0, 1), mapped below and above the last frequency of an axis, in units of it.
_T, _W = np.polynomial.legendre.leggauss(24)
_T = (_T + 1) / 2
_W = _W / 2
_NODES = np.r_[_T**3, 1 / _T]
_MASSES = np.r_[3 * _T**2 * _W, _W / _T**2]


def _beyond(factor: Stationary, bases: Sequence[Sine]) -> Array:
    """The share of the variance at frequencies that the bases lack."""
    lasts = [(b.m + 0.5) * np.pi / (2 * b.half_length) for b in bases]
    grid = jnp.stack(jnp.meshgrid(*(last * _NODES for last in lasts), indexing="ij"), -1)
    outside = np.max(np.meshgrid(*[_NODES] * len(bases), indexing="ij"), axis=0) > 1
    density = factor.spectral_density(grid) * outside
    for last in reversed(lasts):
        density = density @ _MASSES * last / np.pi
    return jnp.fmin(density / factor.alpha**2, 1)


def _spectra(
    bundle: tuple[Design, list[Expansion]], params: Params
) -> tuple[Array, list[Array], Array]:
    """S at the basis's frequencies and at each split's nodes, and each term's share beyond both."""
    (design, nodes) = bundle
    kernel = bundle[0].kernel_at(params)
    kept = [
        jnp.log1p(-_beyond(part.factor, bases)) if isinstance(part.factor, Stationary) else 0.0
        for part, bases in zip(parts(kernel), design.expansion.bases, strict=True)
    ]
    tails = jnp.stack([-jnp.expm1(sum(kept[i] for i in term)) for term in design.terms])
    whole, *broad = (expansion.scales(kernel) ** 2 for expansion in (design.expansion, *nodes))
    return whole, broad, tails


class Spectrum(NamedTuple):
    whole: np.ndarray  # S, at each function of the basis
    variances: np.ndarray  # of the solver's weights: S less what is split off, then those parts
    tails: np.ndarray  # the variance of each term beyond its basis, for a gain of 1


class Spectra:
    """A design's `Spectrum` at any hyperparameters. A term that was given its m has no tail.

    Terms are split where their boundary is too near for the `typical` hyperparameters.
    """

    def __init__(self, design: Design, tailed: Sequence[bool], typical: Params) -> None:
        self.narrow = narrow_axes(design, tailed, typical)
        self._tailed = np.array(tailed)
        self._expansion = design.expansion
        self._splits = splits(design.expansion, self.narrow)
        self._bound = Bound((design, [split.nodes for split in self._splits]))
        self.folds = tuple(split.fold for split in self._splits)

    def __call__(self, params: Params, terms: TermsAtRows) -> Spectrum:
        whole, broad, shares = self._bound(_spectra, params)
        variances = np.concatenate([whole, *broad])
        for split in self._splits:
            variances[self._expansion.slices[split.term]] *= split.rest
        signals = [term.variance(params, inputs.x) for term, inputs in terms]
        return Spectrum(whole, variances, shares * self._tailed * signals)

    def standardized(self, spectrum: Spectrum, weights: np.ndarray) -> np.ndarray:
        """The solver's `weights` as the basis's, in units of the root of S."""
        return folded(self.folds, weights, len(spectrum.whole)) / (np.sqrt(spectrum.whole) + 1e-300)

    def visibilities(self, spectrum: Spectrum, terms: TermsAtRows) -> list[np.ndarray]:
        """For each term, the variance that each of its functions gives to a typical row."""
        out = []
        for (term, inputs), part in zip(terms, self._expansion.slices, strict=True):
            spans = [
                2 * a.half_length
                if isinstance(a, Sine)
                else 2
                if isinstance(a, Harmonic)
                else a.size
                for a in self._expansion.axes(term.number)
            ]
            out.append(spectrum.whole[part] * np.mean(inputs.gain**2) / math.prod(spans))
        return out
