"""A kernel's basis: one set of bases per factor, multiplied out term by term."""

import itertools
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
from ..kernels._base import Basis, Kernel, Located
from ..kernels._inputs import column_name
from ..kernels._stack import Stack


def _layout(kernel: Kernel) -> Hashable:
    return tuple((factor._signature(), path) for factor, path in kernel._factors())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Expansion:
    bases: tuple[tuple[Basis, ...], ...]
    terms: tuple[tuple[int, ...], ...] = static()
    names: tuple[tuple[str, ...], ...] = static()
    layout: Hashable = static()

    @classmethod
    def cover(cls, kernel: Kernel, inputs: Sequence[Numeric]) -> "Expansion":
        """Bases whose domains hold `inputs`, still to be sized."""
        if is_traced(inputs):
            raise TypeError(
                "x fixes the domain, so it cannot be traced. Build the HSGP outside jit, or on "
                "concrete bounds such as [low, high]."
            )
        bases = []
        names = []
        for (factor, path), x in zip(kernel._factors(), inputs, strict=True):
            names.append(tuple(column_name(path, i, x.shape[1]) for i in range(x.shape[1])))
            with jax.ensure_compile_time_eval():
                bases.append(factor._bases(x, names[-1]))
        return cls.of(kernel, tuple(bases), tuple(names))

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        bases: tuple[tuple[Basis, ...], ...],
        names: tuple[tuple[str, ...], ...],
    ) -> "Expansion":
        return cls(bases, kernel._terms(), names, _layout(kernel))

    @property
    def widths(self) -> list[int]:
        """The number of inputs of each factor."""
        return [len(names) for names in self.names]

    def require_match(self, kernel: Kernel) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a kernel, got {type(kernel).__name__}.")
        if kernel._terms() != self.terms or _layout(kernel) != self.layout:
            raise ValueError(
                "kernel must have the structure of the one that this HSGP was built on: the same "
                "sums, products, columns, periods and levels. Build a new HSGP for another."
            )

    def waves(self) -> Iterator[tuple[int, int, Sine | Harmonic]]:
        """(factor, axis, basis) for each axis that has an m."""
        for factor, bases in enumerate(self.bases):
            for axis, basis in enumerate(bases):
                wave = basis.wave if isinstance(basis, Cumulative) else basis
                if isinstance(wave, Sine | Harmonic):
                    yield factor, axis, wave

    def with_waves(self, waves: Sequence[Any]) -> "Expansion":
        bases = [list(b) for b in self.bases]
        for (factor, axis, _), wave in zip(self.waves(), waves, strict=True):
            old = bases[factor][axis]
            bases[factor][axis] = replace(old, wave=wave) if isinstance(old, Cumulative) else wave
        return replace(self, bases=tuple(map(tuple, bases)))

    def with_periods(self, kernel: Kernel) -> "Expansion":
        """For `kernel`, which differs from its own in periods alone."""
        bases = list(self.bases)
        for i, (factor, _) in enumerate(kernel._factors()):
            if bases[i] and isinstance(old := bases[i][0], Harmonic):
                (new,) = factor._bases(np.zeros((1, len(self.names[i]))), self.names[i])
                assert isinstance(new, Harmonic)
                bases[i] = (replace(new, m=old.m),)
        return replace(self, bases=tuple(bases), layout=_layout(kernel))

    def axes(self, term: int) -> list[Basis]:
        return [basis for factor in self.terms[term] for basis in self.bases[factor]]

    def shape(self, term: int) -> tuple[int, ...]:
        return tuple(basis.size for basis in self.axes(term))

    @property
    def slices(self) -> list[slice]:
        """Where each term's weights lie."""
        sizes = [math.prod(self.shape(term)) for term in range(len(self.terms))]
        return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    def scales(self, kernel: Kernel) -> Array:
        pairs = zip(kernel._factors(), self.bases, strict=True)
        parts = [factor._scales(bases)[None] for (factor, _), bases in pairs]
        return jnp.concatenate([row_product([parts[i] for i in term])[0] for term in self.terms])

    def stacked_scales(self, stack: Stack) -> Array:
        """(*stack.shape, size)."""
        if not stack.shape:
            return self.scales(stack.kernel)
        return eqx.filter_vmap(self.scales)(stack.flat()).reshape(*stack.shape, -1)

    def require_widths(self, inputs: Sequence[Numeric]) -> None:
        for names, x in zip(self.names, inputs, strict=True):
            if x.shape[1] != len(names):
                raise ValueError(
                    f"This HSGP was built on {len(names)} input columns but got {x.shape[1]}. "
                    f"Pass inputs of shape (n, {len(names)}), with any batch axes in front"
                    + (", such as x[..., None]." if len(names) == 1 else ".")
                )

    def locate(self, kernel: Kernel, inputs: Sequence[Numeric]) -> tuple[Any, ...]:
        """Each factor's `Located` rows, or its raw inputs where the parameters move them."""
        self.require_widths(inputs)
        rows = []
        for (factor, _), bases, names, x in zip(
            kernel._factors(), self.bases, self.names, inputs, strict=True
        ):
            rows.append(to_float(x) if factor._moves() else factor._locate(bases, x, names))
        return tuple(rows)

    def settle(
        self, kernel: Kernel | None, rows: Sequence[Any] | Mapping[int, Any], term: int
    ) -> Located:
        """One term's axes and gain, from `locate`'s rows and, if they move, the kernel."""
        axes: list[Numeric] = []
        gain = None
        for i in self.terms[term]:
            located = rows[i]
            if not isinstance(located, Located):
                assert kernel is not None
                located = kernel._factors()[i][0]._locate(self.bases[i], located, self.names[i])
            axes += located.axes
            if located.gain is not None:
                gain = located.gain if gain is None else gain * located.gain
        return Located(tuple(axes), None if gain is None else to_float(gain))

    def features(self, term: int, located: Located, skip: int | None = None) -> Array:
        """One term's columns of Φ, leaving out the axis `skip`."""
        pairs = zip(self.axes(term), located.axes, strict=True)
        blocks = [to_float(basis.features(at)) for i, (basis, at) in enumerate(pairs) if i != skip]
        if located.gain is not None:
            blocks.insert(0, located.gain[:, None])
        return jnp.asarray(
            row_product(blocks or [to_float(jnp.ones((located.axes[0].shape[0], 1)))])
        )

    def matrix(self, kernel: Kernel, rows: Sequence[PyTree]) -> Array:
        """Φ, of shape (n, size), at `locate`'s rows."""
        terms = range(len(self.terms))
        return jnp.concatenate([self.features(t, self.settle(kernel, rows, t)) for t in terms], 1)

    def split(self, term: int) -> tuple[list[int], list[int]]:
        """The positions of a term's discrete axes, and of its waves."""
        discrete = [isinstance(basis, Discrete) for basis in self.axes(term)]
        positions = range(len(discrete))
        return [i for i in positions if discrete[i]], [i for i in positions if not discrete[i]]
