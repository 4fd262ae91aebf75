"""Sizes rounded up, so that series of similar lengths share their compiled programs."""

from dataclasses import replace

import numpy as np

from ..bases._dense import row_product
from ..bases._waves import Sine
from ..regression.model._design import RegressionDesign

# Sizes are rounded to multiples of these. Larger ones would save compilations and waste work.
DATE_MULTIPLE = 16
_SINE_MULTIPLE = 8


def rounded_up(n: int, unit: int) -> int:
    """Round n up to a multiple of `unit`, or of a power of two near n / 8 if that is larger."""
    power_of_two = 2 ** max(n.bit_length() - 3, 0)
    unit = max(unit, power_of_two)
    return n + -n % unit


def extended(values: np.ndarray, n: int, axis: int = 0) -> np.ndarray:
    """Lengthen an axis to n entries by repeating its last one."""
    return np.take(values, np.arange(n), axis, mode="clip")


def padded_design(design: RegressionDesign) -> tuple[RegressionDesign, np.ndarray]:
    """Round up the number of sines in each of a design's bases.

    Returns:
        The wider design, and a flag for each of its weights that the given design has too.
    """
    coefficient_mask = np.ones(len(design.coefficients), bool)
    expansion = design.expansion
    if expansion is None:
        return design, coefficient_mask

    waves = []
    for _, _, wave in expansion.waves():
        if isinstance(wave, Sine):
            wave = replace(wave, m=rounded_up(wave.m, _SINE_MULTIPLE))
        waves.append(wave)
    wider = expansion.with_waves(waves)

    masks = [coefficient_mask]
    for term in range(len(expansion.terms)):
        sizes = zip(expansion.shape(term), wider.shape(term), strict=True)
        axis_masks = [np.arange(padded)[None] < given for given, padded in sizes]
        masks.append(row_product(axis_masks)[0] > 0)

    return replace(design, expansion=wider), np.concatenate(masks)
