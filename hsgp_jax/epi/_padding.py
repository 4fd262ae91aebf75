"""Sizes rounded up, so that windows of similar lengths share their compiled programs."""

from dataclasses import replace

import numpy as np

from ..bases._dense import row_product
from ..bases._waves import Sine
from ..regression.model._design import Design


def rounded_up(n: int, unit: int) -> int:
    """The next multiple of `unit`; or, for a large n, of about an eighth of n."""
    unit = max(unit, 1 << max(n.bit_length() - 3, 0))
    return -(-n // unit) * unit


def extended(values: np.ndarray, n: int, axis: int = 0) -> np.ndarray:
    """The values, lengthened to n by repeating the last entry."""
    return np.take(values, np.minimum(np.arange(n), values.shape[axis] - 1), axis)


def padded_design(design: Design) -> tuple[Design, np.ndarray]:
    """The design with its m rounded up, and a flag for each weight that it had before."""
    expansion = design.expansion
    masks = [np.ones(len(design.coefficients), bool)]
    if expansion is None:
        return design, masks[0]
    waves = [
        replace(w, m=rounded_up(w.m, 8)) if isinstance(w, Sine) else w
        for _, _, w in expansion.waves()
    ]
    wider = expansion.with_waves(waves)
    for term in range(len(expansion.terms)):
        sizes = zip(expansion.shape(term), wider.shape(term), strict=True)
        masks.append(row_product([np.arange(b)[None] < a for a, b in sizes])[0] > 0)
    return replace(design, expansion=wider), np.concatenate(masks)
