"""Choose the cheapest form of the design matrix that keeps enough digits.

With n rows and m basis functions:

    form              for                                          cost of AᵀWA
    ToeplitzDesign    one axis of sines, in float64                O(n + m²)
    CellDesign        one continuous axis, in float32 on a CPU     O(n + m³)
    BlockDesign       everything else, groups and covariates       O(n m²)

A `Stretched` axis has no Toeplitz form, so it takes cells in float64 too.
"""

import numpy as np
from jaxtyping import Array, PyTree

from ..._arrays import on_cpu
from ...bases._waves import Harmonic, Sine, Stretched
from ...gp._expansion import Expansion
from ...kernels._base import Kernel, Located
from ._base import DesignMatrix
from ._blocks import BlockDesign
from ._cells import CellDesign, count_reduced_rows
from ._toeplitz import ToeplitzDesign

# Up to here a transform runs no faster than the entries of A, and compiles more slowly.
_FEW_ROWS = 1000


def _cells_repay(wave: Sine | Harmonic, n: int) -> bool:
    """Whether cells at least halve the rows. They scatter into few places, which suits a CPU."""
    return n > 2 * count_reduced_rows(wave) and on_cpu()


def design_of(
    kernel: Kernel,
    expansion: Expansion,
    rows: PyTree,
    weights: Array,
    group: Array | None = None,
    groups: int = 1,
) -> DesignMatrix:
    """The design matrix of rows without covariates.

    Args:
        kernel: the layer's kernel.
        expansion: the layer's basis.
        rows: the inputs, as `Expansion.locate` gives them.
        weights: each row's weight, (n,). Its dtype is the precision of the fit.
        group: each row's group, (n,), or None.
        groups: the number of groups.
    """
    axes = [basis for bases in expansion.bases for basis in bases]
    located = rows[0]
    is_plain = isinstance(located, Located) and located.gain is None

    if len(axes) == 1 and group is None and is_plain:
        wave = axes[0]
        phase = located.axes[0]
        n = len(weights)

        if weights.dtype == np.float64 and not isinstance(wave, Stretched):
            if isinstance(wave, Sine) and n > max(wave.m, _FEW_ROWS):
                return ToeplitzDesign.build(wave, phase)
        elif isinstance(wave, Sine | Harmonic) and _cells_repay(wave, n):
            return CellDesign.build(wave, phase, weights)

    return BlockDesign.build(kernel, expansion, rows, group, groups)
