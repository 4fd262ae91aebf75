"""The Hilbert-space approximation as a layer."""

import hashlib
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import (
    Numeric,
    Values,
    assemble,
    choose,
    dot,
    float_dtype,
    is_sharded,
    is_traced,
    planned_rows,
    to_device,
)
from .._memory import require_memory
from ..bases._dense import require_features
from ..bases._rows import beside, by_rows
from ..bases._strategy import STRATEGIES
from ..bases._waves import Sine, Stretched
from ..kernels._base import Kernel
from ..kernels._inputs import Shape, is_code
from ..kernels._parts import parts
from ..kernels._stack import Stack, take
from ..reporting._warnings import warn
from ._accuracy import Accuracy, assess, shortfall
from ._base import GaussianProcess, initial_beta, require_kernel, shaped
from ._expansion import Expansion
from ._points import InputsLike, Points, Tables
from ._rounding import CoarseAxis, coarse_axes
from ._sharding import on_devices
from ._sizing import (
    PerAxis,
    Request,
    boundary_factor,
    is_automatic,
    requests,
    require_few_functions,
    settings,
    size,
)


@final
class HSGP(GaussianProcess):
    """f(x) = Σ_j √S(ω_j) φ_j(x) β_j: a Gaussian process that is cheap to evaluate.

    At n points a term with one continuous axis costs O(n + m log m). With D of them and m functions
    on each it costs O(n q^D + m^(D+1)), where q is 5 to 16, or 1 for points on a lattice; beyond
    three axes that is no better than O(n m^D).

    Its only numbers that an optimizer can reach are the kernel's log parameters and `beta`.

    Args:
        kernel: any kernel, sum or product. With `groups` it may be a stack of one for each group,
            such as `jax.vmap(hs.Matern32)(alphas, rhos)`.
        x: inputs whose range fixes the domain for good; `[low, high]` will do.
        m: basis functions per axis (harmonics, if periodic): one number, or one for each
            continuous axis of the kernel, left to right. By default it is sized so that the
            covariance is within 1% of α² (5% for Matérn 1/2) from half the kernel's ρ upward.
        c: the boundary, in half-ranges of `x` from their center; 1.5 where `m` or `basis_prop` is
            given. With neither m nor c, or with `math.inf`, there is no boundary, and a fit takes
            as many functions as its rows need.
        basis_prop: sets m = ⌈basis_prop · T⌉ for T distinct inputs.
        groups: the number of independent functions, which share the basis.
        key: draws `beta` from its standard normal prior; without one it is zero.
    """

    _expansion: Expansion = eqx.field(static=True, repr=False)
    # The axes along which float32 cannot follow the basis.
    _coarse: tuple[CoarseAxis, ...] = eqx.field(static=True, repr=False)
    # Whether a fit is to size the basis.
    _automatic: bool = eqx.field(static=True, repr=False)
    # The error of a basis that was kept to its budget, if that is worth a warning; or else 0.
    _shortfall: float = eqx.field(static=True, repr=False)
    # Empty. Its shape is a checksum of the domain, which a checkpoint then has to match.
    _same_domain: Array | None = eqx.field(repr=False)

    def __init__(
        self,
        kernel: Kernel,
        x: Values,
        m: PerAxis = None,
        c: PerAxis = None,
        basis_prop: PerAxis = None,
        groups: int | None = None,
        key: PRNGKeyArray | None = None,
    ) -> None:
        self.kernel = require_kernel(kernel)
        with jax.ensure_compile_time_eval():
            inputs = kernel._select(x)
        expansion = Expansion.cover(kernel, inputs)
        asked = requests(expansion, inputs, m, c, basis_prop)
        self._expansion = expansion = size(kernel, expansion, asked)
        require_few_functions(kernel, expansion, asked)
        self.beta = initial_beta(expansion.size, groups, key)
        self._coarse = coarse_axes(kernel, expansion, inputs)
        self._automatic = is_automatic(expansion, asked)
        self._same_domain = _domain_checksum(expansion)
        self._stack(kernel)
        budgeted = len(asked) > 1 and m is None and basis_prop is None and self._automatic
        self._shortfall = shortfall(kernel, expansion) if budgeted else 0.0

    @property
    def m(self) -> Any:
        """The basis functions per continuous axis: a number for one axis, else a tuple."""
        return settings(self._expansion)[0]

    @property
    def c(self) -> Any:
        """The boundary factor, in the form of `m`: infinite for none, and None if periodic."""
        return settings(self._expansion)[1]

    @property
    def domain(self) -> Any:
        """The (low, high) of the inputs that are accepted, in the form of `m`."""
        factors = self.kernel._factors()
        unbounded = (-float("inf"), float("inf"))
        domains = tuple(
            wave.domain if isinstance(wave, Sine) and not factors[i][0]._moves() else unbounded
            for i, _, wave in self._expansion.waves()
        )
        return domains[0] if len(domains) == 1 else domains

    def prepare(self, x: InputsLike, strategy: str = "auto", *, batch: int = 1) -> Points:
        """Tables for fixed inputs, which make `gp(points)` fast.

        `strategy` is "dense", "grid", "scattered" or "auto". All give the same values, to 1e-5 of
        the largest in float32 and 1e-8 in float64. For a term with several continuous axes, "grid"
        and "scattered" both mean patches of a lattice; on a GPU or a TPU they mean a contraction,
        up to 2²⁰ weights. `batch` tells "auto" how many sets of parameters a `jax.vmap` applies.
        """
        choose(strategy, STRATEGIES, "strategy")
        points = self._prepare(x, strategy, batch)
        return points if points._shape else replace(points, _shape=(1,))

    def _prepare(self, x: InputsLike, strategy: str = "auto", batch: int = 1) -> Points:
        columns = batch * self.beta.size // len(self.beta)

        def build(inputs: Any) -> tuple[Tables, tuple[Any, ...]]:
            rows = self._expansion.locate(self.kernel, inputs)
            return Tables.build(self.kernel, self._expansion, rows, strategy, columns=columns), rows

        inputs, shape = self._select(x)
        with beside(x) as device:
            if any(map(is_sharded, inputs)):
                tables, rows = on_devices(build, inputs, self.kernel, self._expansion)
            else:
                tables, rows = to_device(by_rows(build, inputs), device)
        return Points._of(tables, rows, self._expansion, shape)

    def __call__(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        kernel: Kernel | None = None,
        beta: Values | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Array:
        """The function at `x`, raw or prepared: a value for each point.

        `x` is (n,) or (..., D), and one point gives a scalar. Without a `group` index, a layer with
        groups adds a last axis for them. `kernel` and `beta` stand in for the layer's own, which
        makes this a pure function of them. `key` is ignored, as `eqx.nn.Sequential` needs. A
        concrete input outside the domain raises; a traced one gives NaN.
        """
        self._warn_of_shortfall()
        points = x._checked(self._expansion) if isinstance(x, Points) else self._prepare(x)
        index, guard = self._group(group, points._shape)
        stack = self._stack(self._kernel(kernel))
        values = _evaluate(stack.kernel, self._beta(beta), points._tables, index, self._expansion)
        return shaped(values, points._shape, guard)

    def contains(self, x: InputsLike) -> Array:
        """Whether each point of `x` lies in the domain, with valid codes for any levels.

        Under `jit` it tells which inputs make the layer NaN. A concrete NaN raises, with its row.
        """
        inputs, shape = self._select(x)
        self._expansion.require_widths(inputs)
        factors = parts(self.kernel)
        checks = [jnp.isfinite(x).all(axis=1) for x in inputs]
        for i, axis, wave in self._expansion.waves():
            if isinstance(wave, Sine) and not factors[i].moves:
                checks.append(wave.contains(inputs[i][:, axis]))
        for factor, codes in zip(factors, inputs, strict=True):
            if factor.levels is not None:
                checks.append(is_code(codes[:, 0], factor.levels))
        return shaped(jnp.stack(checks).all(axis=0), shape)

    def features(self, x: InputsLike) -> Array:
        """Φ, of shape (n, size), such that `gp(x) == gp.features(x) @ (gp.scales() * gp.beta)`."""
        self._warn_of_shortfall()
        (inputs, shape) = self._select(x)
        expansion = self._expansion
        require_features(planned_rows(inputs[0]), expansion.size)
        if any(part.moves for part in parts(self.kernel)):
            self.kernel._require_single(self._widths(), "Φ of a warped kernel")
        matrix = expansion.matrix(self.kernel, expansion.locate(self.kernel, inputs))
        return shaped(matrix, shape or (1,))

    def scales(self, *, kernel: Kernel | None = None) -> Array:
        """√S, the prior standard deviation of each weight, in a shape that multiplies `beta`.

        That is (size,), or with groups (size, 1), or (size, groups) with a kernel for each.
        `kernel` stands in for the layer's own. It may be a stack of draws, whose axes come first.
        """
        stack = Stack.of(self._kernel(kernel), self._widths())
        scales = self._expansion.stacked_scales(stack)
        if self.beta.ndim == 1:
            return scales
        return scales.mT if stack.shape[-1:] == self.beta.shape[1:] else scales[..., None]

    def covariance(self, x1: InputsLike, x2: InputsLike | None = None) -> Array:
        """The (n1, n2) prior covariance that the basis implies.

        With a kernel for each group it is (n1, n2, groups).
        """
        if (stack := self._stack(self.kernel)).shape:
            return eqx.filter_vmap(
                lambda kernel: with_kernel(self, kernel).covariance(x1, x2), out_axes=2
            )(stack.flat())
        scales = self.scales().reshape(1, -1)
        left = self.features(x1).reshape(-1, scales.size) * scales
        right = left if x2 is None else self.features(x2).reshape(-1, scales.size) * scales
        require_memory(
            len(left) * len(right) * left.itemsize,
            f"A covariance of {len(left):,} × {len(right):,}",
            "Work with gp.features(x) and gp.scales(), or on fewer rows.",
        )
        return dot(left, right.T)

    def accuracy(self, *, kernel: Kernel | None = None) -> Accuracy:
        """The truncation and boundary error at the current ρ, and the m and c that mend them.

        It judges the prior alone. `Posterior.resolved` tells whether a basis suits the data.

        `kernel` stands in for the layer's own. Pass a sampler's draws as one stack, such as
        `jax.vmap(hs.Matern32)(draws["alpha"], draws["rho"])`, to learn if the basis holds for all.
        """
        if is_traced(self._kernel(kernel)):
            raise TypeError("accuracy needs a concrete rho. Call it outside jit, on the results.")
        return assess(self._kernel(kernel), self._expansion)

    def _with(self, kernel: Kernel, beta: Array) -> "HSGP":
        return eqx.tree_at(lambda gp: (gp.kernel, gp.beta), self, (kernel, beta))

    def _widths(self) -> list[int]:
        return self._expansion.widths

    def _kernel(self, kernel: Kernel | None) -> Kernel:
        if kernel is None:
            return self.kernel
        self._expansion.require_match(kernel)
        return kernel

    def _select(self, x: Any) -> tuple[tuple[Numeric, ...], Shape]:
        inputs, shape = super()._select(x)
        for axis in self._coarse:
            axis.check(x, inputs[axis.factor][:, axis.column])
        return inputs, shape

    def _warn_of_shortfall(self) -> None:
        """When the layer itself is used, since a fit would size a basis of its own."""
        if self._shortfall:
            warn(
                f"To stay modest in size, this basis (m={self.m}) errs by up to "
                f"{self._shortfall:.0%} of the variance. gp.accuracy() gives the m and c that mend "
                "it."
            )


def _domain_checksum(expansion: Expansion) -> Array | None:
    """An array with no entries, whose shape depends on the axes that have no boundary."""
    waves = [wave for _, _, wave in expansion.waves() if isinstance(wave, Stretched)]
    if not waves:
        return None
    numbers = np.array(
        [(wave.center, wave.half_range, wave.m, wave.extra) for wave in waves], "<f8"
    )
    digest = hashlib.sha256(numbers.tobytes()).digest()
    # Short axes, since some optimizers keep a number for each index of each.
    shape = (0, *(1 + byte % 64 for byte in digest[:4]))
    return to_device(np.zeros(shape, float_dtype()))


@eqx.filter_jit
def _evaluate(
    kernel: Kernel, beta: Array, tables: Tables, group: Numeric | None, expansion: Expansion
) -> Array:
    def total(rows: PyTree, kernel: Kernel, beta: Array) -> Array:
        (tables, group) = rows
        stack = Stack.of(kernel, expansion.widths)
        scales = expansion.stacked_scales(stack)
        if not stack.shape:
            weights = beta * (scales if beta.ndim == 1 else scales[:, None])
            return tables.total(kernel, expansion, weights, group)
        # Warps take their steepness from the kernel, which is then each row's or each column's.
        if group is not None:
            return tables.total(take(stack.flat(), group), expansion, beta * scales.T, group)
        each = eqx.filter_vmap(lambda k, w: tables.total(k, expansion, w), out_axes=1)
        return each(stack.flat(), beta.T * scales)

    return by_rows(total, (tables, group), kernel, beta)


def with_kernel(gp: HSGP, kernel: Kernel) -> HSGP:
    return eqx.tree_at(lambda gp: gp.kernel, gp, kernel)


def expansion_of(gp: HSGP) -> Expansion:
    return gp._expansion


def from_expansion(kernel: Kernel, expansion: Expansion, beta: Numeric) -> HSGP:
    """A layer on a basis that is already sized, which a fit takes as it is."""
    return assemble(
        HSGP,
        kernel=kernel,
        beta=beta,
        _expansion=expansion,
        _coarse=(),
        _automatic=False,
        _shortfall=0.0,
        _same_domain=_domain_checksum(expansion),
    )


def on_basis(gp: HSGP, expansion: Expansion) -> HSGP:
    """`gp` with zero weights, on another number of functions over the same domain."""
    shape = (expansion.size, *gp.beta.shape[1:])
    return assemble(
        HSGP,
        kernel=gp.kernel,
        beta=to_device(np.zeros(shape, float_dtype())),
        _expansion=expansion,
        _coarse=gp._coarse,
        _automatic=gp._automatic,
        _shortfall=0.0,
        _same_domain=_domain_checksum(expansion),
    )


def with_boundary(gp: HSGP) -> HSGP:
    """`gp`, with textbook sines that are sized for its kernel along each axis that has none."""
    asked = []
    for _, _, wave in gp._expansion.waves():
        unbounded = isinstance(wave, Stretched)
        asked.append(Request() if unbounded else Request(wave.m, boundary_factor(wave)))
    if Request() not in asked:
        return gp
    expansion = size(gp.kernel, gp._expansion, asked)
    require_few_functions(gp.kernel, expansion, asked)
    return from_expansion(gp.kernel, expansion, initial_beta(expansion.size, None, None))
