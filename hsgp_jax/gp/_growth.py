"""The bases that a fit may give a layer which has no m of its own."""

from ..bases._waves import Harmonic, Sine, Stretched
from ._expansion import Expansion
from ._hsgp import HSGP, expansion_of
from ._nested import with_m, with_sizes

# For a term of one, two, and more continuous axes: the m of each basis in turn; the least, where
# it has to share; and how many of those crowd toward zero.
_SIZES = ((128, 256, 512, 1024, 2048), (36, 42, 48, 56, 64), (12, 13, 14, 15, 16))
_LEAST = (45, 24, 4)
_EXTRA = (18, 14, 6)
# The terms share this many functions.
_MOST_FUNCTIONS = 4096
# A periodic spectrum falls so fast that this share of a sine's m will do for its harmonics.
_HARMONICS = 0.25
# The layer of an exact posterior has this many functions for each row along a lone axis, but no
# fewer than the next. In several axes it has the last number.
_FINE_A_ROW = 4
_FINE_FEWEST = 512
_FINE_IN_SEVERAL = 2**16


def _resized(wave: Sine | Harmonic, m: float, axes: int) -> Sine | Harmonic:
    if isinstance(wave, Harmonic):
        return with_m(wave, max(m * _HARMONICS, 4))
    extra = _EXTRA[min(axes, len(_EXTRA)) - 1]
    # With many axes there is little room for them.
    return Stretched.over(wave, int(m), extra if axes <= len(_EXTRA) else 2)


def _basis(gp: HSGP, rung: int) -> Expansion:
    expansion = expansion_of(gp)

    def choose(wave: Sine | Harmonic, axes: int, levels: int) -> Sine | Harmonic:
        kind = min(axes, len(_SIZES)) - 1
        share = (_MOST_FUNCTIONS / (levels * len(expansion.terms))) ** (1 / axes)
        return _resized(wave, min(_SIZES[kind][rung], max(round(share), _LEAST[kind])), axes)

    return with_sizes(expansion, choose)


def growing_bases(gp: HSGP) -> list[Expansion]:
    """Over the domain of `gp`, from the smallest. Each has all of the one before."""
    return list(dict.fromkeys(_basis(gp, rung) for rung in range(len(_SIZES[0]))))


def fine_basis(gp: HSGP, span: Expansion, n: int) -> Expansion:
    """For the layer of an exact posterior, which has all of the `span`."""
    groups = gp.beta.size // len(gp.beta)

    def choose(wave: Sine | Harmonic, axes: int, levels: int) -> Sine | Harmonic:
        size = max(_FINE_A_ROW * n, _FINE_FEWEST) if axes == 1 else _FINE_IN_SEVERAL
        m = (size / (groups * levels)) ** (1 / axes)
        if isinstance(wave, Harmonic):
            m = min(m, _FINE_FEWEST) * _HARMONICS
        return with_m(wave, max(m, wave.m))

    return with_sizes(span, choose)
