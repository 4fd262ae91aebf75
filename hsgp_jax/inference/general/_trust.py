"""Whether Laplace's method can be trusted on a general model.

Along each axis of the Gaussian at the mode, quadrature finds the true mass and variance. The sum of
the logs of the mass ratios is roughly the error of the marginal likelihood. What matters is how
that error changes with the hyperparameters, since that is what moves their mode.
"""

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp

from .._mode import Mode, Point
from ._laplace import Laplace
from ._model import Problem

# The most axes that are followed, and the nodes along each, in its sds, with their spacings.
_AXES = 48
_GRID = np.linspace(-3.6, 3.6, 25)
_NODES = 1.5 * np.sinh(_GRID)
_SPACINGS = 1.5 * np.cosh(_GRID) * (_GRID[1] - _GRID[0])
# A hyperparameter may be off by this many of its sds; and this share of the axes by this factor.
_BIAS = 0.5
_SHARE = 0.2
_WIDER = 1.5


def _along(problem: Problem, u: Array, z: Array, axes: Array) -> Array:
    def line(axis: Array) -> Array:
        return jax.vmap(lambda t: problem.energy(u, z + t * axis))(_NODES)

    return jax.lax.map(line, axes)


def _ratios(objective: Laplace, point: Point) -> tuple[float, np.ndarray]:
    """The log of the true mass over the Gaussian's, and each axis's true rms spread in its sds."""
    z = point.state.vectors[0]
    root = np.asarray(point.state.root)
    index = np.unique(np.linspace(0, len(z) - 1, _AXES).astype(int))
    energies = np.nan_to_num(objective.bound(_along, point.u, z, root[index]), nan=np.inf)
    logs = point.state.numbers[0] - energies + np.log(_SPACINGS / np.sqrt(2 * np.pi))
    masses = logsumexp(logs, axis=1, keepdims=True)
    return len(z) * float(masses.mean()), np.sqrt(np.exp(logs - masses) @ _NODES**2)


def laplace_warning(objective: Laplace, mode: Mode) -> str | None:
    """If the weights' posterior is so far from Gaussian that the fit is misled."""
    (error, spreads) = _ratios(objective, mode.point)
    center = mode.point
    slopes = []
    # Without such an error, it has no slope to speak of.
    for axis in mode.root.T if abs(error) > _BIAS / 2 else ():
        sides = [objective(center.u + side * axis / 2, center, gradient=False) for side in (1, -1)]
        if all(np.isfinite(point.value) for point in sides):
            slopes.append(_ratios(objective, sides[0])[0] - _ratios(objective, sides[1])[0])
    if (bias := float(np.linalg.norm(slopes))) > _BIAS:
        fault = f"the hyperparameters are off by about {bias:.1f} of their sds"
    elif np.mean(spreads > _WIDER) > _SHARE:
        fault = f"the intervals of {np.mean(spreads > _WIDER):.0%} of the weights are too narrow"
    else:
        return None
    return (
        f"The weights' posterior is far from Gaussian, as with heavy-tailed priors, so {fault}. "
        'Use method="nuts".'
    )
