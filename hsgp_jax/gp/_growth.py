"""The bases that a fit may give a layer which has no m of its own.

Such a fit climbs a ladder of bases with no boundary, until one holds all the detail in the data.
Each has all the functions of the one before, so that a fit on one can start the next. The sizes
trade the number of rungs, each of which is compiled, against the work wasted on the last.
"""

from ..bases._sizing import MIN_M
from ..bases._waves import Harmonic, Sine, Stretched
from ._expansion import Expansion
from ._hsgp import HSGP, expansion_of
from ._nested import with_m, with_sizes
from ._sizing import CROWDED_FUNCTIONS, for_axes

# The m of each rung, for a term of one, two, and more continuous axes.
_SIZES = ((128, 256, 512, 1024, 2048), (36, 42, 48, 56, 64), (12, 13, 14, 15, 16))
# The terms share this many functions, since a fit's cost is cubic in their number.
_MAX_SHARED_FUNCTIONS = 4096
# Sharing leaves an axis at least this m, for the same three kinds of term.
_MIN_SHARED_M = (45, 24, 4)
# A periodic spectrum falls so fast that this share of a sine's m will do for its harmonics.
_HARMONICS_PER_SINE = 0.25

# The layer of an exact posterior is only evaluated, never factored, so it can be much finer. Along
# a lone axis it has this many functions for each row.
_FINE_FUNCTIONS_PER_ROW = 4
# Few rows may still lie close together, so it has no fewer than this.
_MIN_FINE_FUNCTIONS = 512
# A term of several axes has this many in all, which trades detail against the cost of a call.
_FINE_FUNCTIONS_ON_SEVERAL_AXES = 2**16


def _basis_on_rung(expansion: Expansion, rung: int) -> Expansion:
    full_sizes = tuple(sizes[rung] for sizes in _SIZES)

    def resize(wave: Sine | Harmonic, axes: int, levels: int) -> Sine | Harmonic:
        functions_per_level = _MAX_SHARED_FUNCTIONS / (levels * len(expansion.terms))
        shared_m = max(round(functions_per_level ** (1 / axes)), for_axes(_MIN_SHARED_M, axes))
        m = min(for_axes(full_sizes, axes), shared_m)

        if isinstance(wave, Harmonic):
            return with_m(wave, max(m * _HARMONICS_PER_SINE, MIN_M))
        return Stretched.over(wave, m, for_axes(CROWDED_FUNCTIONS, axes))

    return with_sizes(expansion, resize)


def growing_bases(gp: HSGP) -> list[Expansion]:
    """Return the distinct bases of the ladder over the domain of `gp`, from the smallest."""
    rungs = range(len(_SIZES[0]))
    bases = [_basis_on_rung(expansion_of(gp), rung) for rung in rungs]
    return list(dict.fromkeys(bases))


def fine_basis(gp: HSGP, span: Expansion, n: int) -> Expansion:
    """Return the basis for the layer of an exact posterior on `n` rows. It contains `span`."""
    groups = gp.beta.size // len(gp.beta)

    def resize(wave: Sine | Harmonic, axes: int, levels: int) -> Sine | Harmonic:
        if axes == 1:
            functions = max(_FINE_FUNCTIONS_PER_ROW * n, _MIN_FINE_FUNCTIONS)
        else:
            functions = _FINE_FUNCTIONS_ON_SEVERAL_AXES

        m = (functions / (groups * levels)) ** (1 / axes)
        if isinstance(wave, Harmonic):
            m = min(m, _MIN_FINE_FUNCTIONS) * _HARMONICS_PER_SINE
        return with_m(wave, max(m, wave.m))

    return with_sizes(span, resize)
