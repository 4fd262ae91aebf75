"""Whether Laplace's method can be trusted on a general model.

Along each axis of the Gaussian at the mode, quadrature finds the true mass and variance. The sum of
the logs of the mass ratios is roughly the error of the marginal likelihood. What matters is how
that error changes with the hyperparameters, since that is what moves their mode.
"""

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp

from ...reporting._warnings import ApproximationWarning
from .._mode import HyperMode, HyperPoint
from ._laplace import AutodiffLaplace
from ._model import FlatModel

# The most axes that are followed, each at the cost of one quadrature. They stand for all the rest.
_MAX_AXES = 48
# The nodes are the sinh of an even grid, so that they reach some 27 sds into a heavy tail.
_GRID = np.linspace(-3.6, 3.6, 25)
_NODES_SDS = 1.5 * np.sinh(_GRID)
_SPACINGS_SDS = 1.5 * np.cosh(_GRID) * (_GRID[1] - _GRID[0])

# These three trade missed faults against needless warnings.
# The hyperparameters may be off by this many of their sds.
_MAX_BIAS_SDS = 0.5
# An axis is too narrow if its true spread is larger by this factor.
_MAX_SPREAD_RATIO = 1.5
# This share of the axes may be too narrow.
_MAX_NARROW_SHARE = 0.2


def _energies_along(problem: FlatModel, u: Array, z: Array, axes: Array) -> Array:
    """Return the energy at each node of each of the `axes` through z: (axes, nodes)."""

    def along_axis(axis: Array) -> Array:
        return jax.vmap(lambda node: problem.energy(u, z + node * axis))(_NODES_SDS)

    return jax.lax.map(along_axis, axes)


def _compare_with_gaussian(
    objective: AutodiffLaplace, point: HyperPoint
) -> tuple[float, np.ndarray]:
    """Return the log of the true mass over the Gaussian's, and each axis's rms spread in sds."""
    local = point.state
    size = len(local.z)
    followed = np.unique(np.linspace(0, size - 1, _MAX_AXES).astype(int))
    axes = np.asarray(local.root)[followed]

    energies = objective.bound(_energies_along, point.u, local.z, axes)
    energies = np.nan_to_num(energies, nan=np.inf)
    log_terms = local.energy - energies + np.log(_SPACINGS_SDS / np.sqrt(2 * np.pi))

    log_masses = logsumexp(log_terms, axis=1, keepdims=True)
    spreads = np.sqrt(np.exp(log_terms - log_masses) @ _NODES_SDS**2)
    return size * float(log_masses.mean()), spreads


def _bias_sds(objective: AutodiffLaplace, mode: HyperMode) -> float:
    """Return how far the error of the marginal likelihood moves the mode, in posterior sds.

    In coordinates that make the posterior standard normal, that is the length of its gradient.
    """
    center = mode.point
    slopes = []
    for axis in mode.root.T:
        above = objective(center.u + axis / 2, center, gradient=False)
        below = objective(center.u - axis / 2, center, gradient=False)
        if np.isfinite(above.value) and np.isfinite(below.value):
            error_above, _ = _compare_with_gaussian(objective, above)
            error_below, _ = _compare_with_gaussian(objective, below)
            slopes.append(error_above - error_below)
    return float(np.linalg.norm(slopes))


def laplace_warning(objective: AutodiffLaplace, mode: HyperMode) -> ApproximationWarning | None:
    """Return a warning if the weights' posterior is so far from Gaussian that the fit is misled."""
    error, spreads = _compare_with_gaussian(objective, mode.point)
    narrow_share = np.mean(spreads > _MAX_SPREAD_RATIO)
    # A small error has no slope to speak of.
    bias = _bias_sds(objective, mode) if abs(error) > _MAX_BIAS_SDS / 2 else 0.0

    if bias > _MAX_BIAS_SDS:
        fault = f"the hyperparameters are off by about {bias:.1f} of their sds"
    elif narrow_share > _MAX_NARROW_SHARE:
        fault = f"the intervals of {narrow_share:.0%} of the weights are too narrow"
    else:
        return None

    return ApproximationWarning(
        f"The weights' posterior is far from Gaussian, as with heavy-tailed priors, so {fault}. "
        'Use method="nuts".'
    )
