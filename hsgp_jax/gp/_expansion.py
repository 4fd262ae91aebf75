"""A kernel's basis: one set of bases for each factor, multiplied out term by term.

The function is f = Φ (s ⊙ β), where Φ holds the basis functions at the rows and s their prior sds.
Each term has a block of Φ's columns. That block is the row-wise tensor product of the term's
*axes*, which are the bases of its factors in order, with the last running fastest. An axis is
either a *wave* (sines or harmonics, whose number m can be chosen) or discrete.
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import Numeric, is_traced, to_float
from ..bases._dense import row_product
from ..bases._discrete import Cumulative, Discrete
from ..bases._waves import Harmonic, Sine, static
from ..kernels._base import Basis, Kernel, Located, TermIndices
from ..kernels._inputs import column_name
from ..kernels._stack import Stack


def _layout(kernel: Kernel) -> Hashable:
    """Return what two kernels must share, beside their terms, to share an expansion."""
    return tuple((factor._signature(), path) for factor, path in kernel._factors())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Expansion:
    """The basis of a kernel. It holds none of the kernel's parameters.

    Attributes:
        bases: for each factor, one basis for each of its axes.
        terms: for each term, the positions of its factors.
        names: for each factor, what messages call its input columns.
        layout: the kind of each factor, and the columns that it reads.
    """

    bases: tuple[tuple[Basis, ...], ...]
    terms: TermIndices = static()
    names: tuple[tuple[str, ...], ...] = static()
    layout: Hashable = static()

    @classmethod
    def cover(cls, kernel: Kernel, inputs: Sequence[Numeric]) -> "Expansion":
        """Make bases whose domains hold each factor's `inputs`. They are still to be sized."""
        if is_traced(inputs):
            raise TypeError(
                "x fixes the domain, so it cannot be traced. Build the HSGP outside jit, or on "
                "concrete bounds such as [low, high]."
            )

        bases = []
        names = []
        for (factor, path), x in zip(kernel._factors(), inputs, strict=True):
            width = x.shape[1]
            column_names = tuple(column_name(path, axis, width) for axis in range(width))
            with jax.ensure_compile_time_eval():
                bases.append(factor._bases(x, column_names))
            names.append(column_names)
        return cls.of(kernel, tuple(bases), tuple(names))

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        bases: tuple[tuple[Basis, ...], ...],
        names: tuple[tuple[str, ...], ...],
    ) -> "Expansion":
        """Make the expansion of `kernel` in bases that are given."""
        return cls(bases, kernel._terms(), names, _layout(kernel))

    @property
    def widths(self) -> list[int]:
        """The number of inputs of each factor."""
        return [len(names) for names in self.names]

    @property
    def slices(self) -> list[slice]:
        """Where each term's weights lie among all."""
        slices = []
        start = 0
        for term in range(len(self.terms)):
            stop = start + math.prod(self.shape(term))
            slices.append(slice(start, stop))
            start = stop
        return slices

    @property
    def size(self) -> int:
        """The number of basis functions, over all terms."""
        return self.slices[-1].stop

    def axes(self, term: int) -> list[Basis]:
        """Return the bases of which a term is the tensor product."""
        return [basis for factor in self.terms[term] for basis in self.bases[factor]]

    def shape(self, term: int) -> tuple[int, ...]:
        """Return the number of functions along each of a term's axes."""
        return tuple(basis.size for basis in self.axes(term))

    def split(self, term: int) -> tuple[list[int], list[int]]:
        """Return the positions of a term's discrete axes, and those of its waves."""
        discrete = []
        waves = []
        for position, basis in enumerate(self.axes(term)):
            if isinstance(basis, Discrete):
                discrete.append(position)
            else:
                waves.append(position)
        return discrete, waves

    def waves(self) -> Iterator[tuple[int, int, Sine | Harmonic]]:
        """Yield (factor, axis, basis) for each axis that has an m, including a summed wave's."""
        for factor, bases in enumerate(self.bases):
            for axis, basis in enumerate(bases):
                wave = basis.wave if isinstance(basis, Cumulative) else basis
                if isinstance(wave, Sine | Harmonic):
                    yield factor, axis, wave

    def with_waves(self, waves: Sequence[Any]) -> "Expansion":
        """Return a copy with these in place of its `waves`, in order."""
        bases = [list(of_factor) for of_factor in self.bases]
        for (factor, axis, _), wave in zip(self.waves(), waves, strict=True):
            old = bases[factor][axis]
            bases[factor][axis] = replace(old, wave=wave) if isinstance(old, Cumulative) else wave
        return replace(self, bases=tuple(tuple(of_factor) for of_factor in bases))

    def with_periods(self, kernel: Kernel) -> "Expansion":
        """Return a copy for `kernel`, which differs from its own in periods alone."""
        bases = list(self.bases)
        for index, (factor, _) in enumerate(kernel._factors()):
            old = bases[index][0] if bases[index] else None
            if not isinstance(old, Harmonic):
                continue

            # Harmonics do not depend on the inputs, so any will do.
            names = self.names[index]
            (new,) = factor._bases(np.zeros((1, len(names))), names)
            assert isinstance(new, Harmonic)
            bases[index] = (replace(new, m=old.m),)
        return replace(self, bases=tuple(bases), layout=_layout(kernel))

    def require_match(self, kernel: Kernel) -> None:
        """Raise unless `kernel` can stand in for the one that this was built on."""
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a kernel, got {type(kernel).__name__}.")
        if kernel._terms() != self.terms or _layout(kernel) != self.layout:
            raise ValueError(
                "kernel must have the structure of the one that this HSGP was built on: the same "
                "sums, products, columns, periods and levels. Build a new HSGP for another."
            )

    def require_widths(self, inputs: Sequence[Numeric]) -> None:
        """Raise unless each factor's inputs have as many columns as it was built on."""
        for width, x in zip(self.widths, inputs, strict=True):
            if x.shape[1] != width:
                hint = ", such as x[..., None]" if width == 1 else ""
                raise ValueError(
                    f"This HSGP was built on {width} input columns but got {x.shape[1]}. "
                    f"Pass inputs of shape (n, {width}), with any batch axes in front{hint}."
                )

    def scales(self, kernel: Kernel) -> Array:
        """Return the prior sd of each weight, of shape (size,)."""
        by_factor = []
        for (factor, _), bases in zip(kernel._factors(), self.bases, strict=True):
            by_factor.append(factor._scales(bases)[None])

        by_term = []
        for term in self.terms:
            by_term.append(row_product([by_factor[factor] for factor in term])[0])
        return jnp.concatenate(by_term)

    def stacked_scales(self, stack: Stack) -> Array:
        """Return `scales` for each member of a stack, of shape (*stack.shape, size)."""
        if not stack.shape:
            return self.scales(stack.kernel)

        by_member = eqx.filter_vmap(self.scales)(stack.flat())
        return by_member.reshape(*stack.shape, -1)

    def locate(self, kernel: Kernel, inputs: Sequence[Numeric]) -> tuple[Any, ...]:
        """Do what can be done for the rows before the parameters are known.

        Returns:
            For each factor, its `Located` rows; or its raw inputs, if its parameters move them.
        """
        self.require_widths(inputs)

        rows = []
        for index, (factor, _) in enumerate(kernel._factors()):
            if factor._moves():
                rows.append(to_float(inputs[index]))
            else:
                rows.append(factor._locate(self.bases[index], inputs[index], self.names[index]))
        return tuple(rows)

    def settle(
        self, kernel: Kernel | None, rows: Sequence[Any] | Mapping[int, Any], term: int
    ) -> Located:
        """Join the rows from `locate` into one term's axes and gain.

        The kernel is needed only if one of the term's factors moves.
        """
        axes: list[Numeric] = []
        gain = None
        for index in self.terms[term]:
            located = rows[index]
            if not isinstance(located, Located):
                assert kernel is not None
                factor, _ = kernel._factors()[index]
                located = factor._locate(self.bases[index], located, self.names[index])

            axes.extend(located.axes)
            if located.gain is not None:
                gain = located.gain if gain is None else gain * located.gain

        if gain is not None:
            gain = to_float(gain)
        return Located(tuple(axes), gain)

    def features(self, term: int, located: Located, skip: int | None = None) -> Array:
        """Return one term's columns of Φ at rows from `settle`, leaving out the axis `skip`."""
        blocks = []
        if located.gain is not None:
            blocks.append(located.gain[:, None])
        for axis, (basis, at) in enumerate(zip(self.axes(term), located.axes, strict=True)):
            if axis != skip:
                blocks.append(to_float(basis.features(at)))

        if not blocks:
            n = located.axes[0].shape[0]
            blocks.append(to_float(jnp.ones((n, 1))))
        return jnp.asarray(row_product(blocks))

    def matrix(self, kernel: Kernel, rows: Sequence[PyTree]) -> Array:
        """Return Φ at the rows from `locate`, of shape (n, size)."""
        blocks = []
        for term in range(len(self.terms)):
            located = self.settle(kernel, rows, term)
            blocks.append(self.features(term, located))
        return jnp.concatenate(blocks, axis=1)
