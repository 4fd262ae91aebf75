"""The Hilbert-space approximation to a Gaussian process, as a layer.

For inputs within a half-range H of their center, let L = cH. Then

    f(x) = Σ_(j=1..m) √S(ω_j) φ_j(x) β_j,    β_j ~ N(0, 1),
    φ_j(x) = sin(ω_j (x - center + L)) / √L,    ω_j = jπ / 2L,

where S is the kernel's spectral density. The φ_j are the eigenfunctions of the Laplacian that
vanish at center ± L. They do not depend on α or ρ, so their tables are made once. See Solin and
Särkkä (2020), and Riutort-Mayol, Bürkner, Andersen, Solin and Vehtari (2023).

By default the frequencies are stretched so that no boundary shows (`bases/_waves.py`). The basis of
a sum or a product is in `_expansion.py`, its size in `_sizing.py`, and its evaluation in
`_points.py`.
"""

import hashlib
import math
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
from ..reporting._warnings import BasisWarning, warn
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
    """A Gaussian process that is cheap to evaluate: f(x) = Σ_j √S(ω_j) φ_j(x) β_j.

    The φ_j are m fixed sines of frequencies ω_j, S is the kernel's spectral density, and the
    weights β_j have a standard normal prior. It is an Equinox module, and works under `jit`, `vmap`
    and `grad`.

    At n points a term with one continuous axis costs O(n + m log m). With D of them and m functions
    on each it costs O(n q^D + m^(D+1)), where q is 5 to 16, or 1 for points on a lattice; beyond
    three axes that is no better than O(n m^D).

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

    Attributes:
        kernel: the kernel. Its log parameters and `beta` are all that an optimizer can reach.
        beta: the weights, of shape (size,) or (size, groups), where size counts all the functions.

    Example:
        x = np.linspace(0, 10, 200)
        gp = hs.HSGP(hs.Matern32(rho=2.0), x, key=jax.random.key(0))
        f = gp(x)  # (200,)

        def loss(gp):
            return jnp.sum((gp(x) - np.sin(x)) ** 2) - gp.log_prior()

        gradient = jax.grad(loss)(gp)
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

        unsized = Expansion.cover(kernel, inputs)
        asked = requests(unsized, inputs, m, c, basis_prop)
        expansion = size(kernel, unsized, asked)
        require_few_functions(kernel, expansion, asked)

        self.beta = initial_beta(expansion.size, groups, key)
        self._expansion = expansion
        self._coarse = coarse_axes(kernel, expansion, inputs)
        self._automatic = is_automatic(expansion, asked)
        self._same_domain = _domain_checksum(expansion)

        # This checks that a stack has one kernel for each group.
        self._stack(kernel)

        # Only a basis on several axes has a budget, and only if its size was left to us.
        has_budget = len(asked) > 1 and m is None and basis_prop is None and self._automatic
        self._shortfall = shortfall(kernel, expansion) if has_budget else 0.0

    @property
    def m(self) -> Any:
        """The basis functions per continuous axis: a number for one axis, and otherwise a tuple."""
        m, _ = settings(self._expansion)
        return m

    @property
    def c(self) -> Any:
        """The boundary factor, in the form of `m`: infinite for none, and None if periodic."""
        _, c = settings(self._expansion)
        return c

    @property
    def domain(self) -> Any:
        """The (low, high) of the inputs that are accepted, in the form of `m`."""
        factors = parts(self.kernel)

        domains = []
        for factor, _, wave in self._expansion.waves():
            if isinstance(wave, Sine) and not factors[factor].moves:
                domains.append(wave.domain)
            else:
                domains.append((-math.inf, math.inf))
        return domains[0] if len(domains) == 1 else tuple(domains)

    def __call__(
        self,
        x: InputsLike,
        group: Values | None = None,
        *,
        kernel: Kernel | None = None,
        beta: Values | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Array:
        """Evaluate the function.

        Args:
            x: points of shape (n,) or (..., D), a dict of columns, or `Points` from `prepare`.
            group: for a layer with groups, the integer group of each point.
            kernel: stands in for the layer's own, and must have the same structure.
            beta: stands in for the layer's own. With both, the call is a pure function of them.
            key: is ignored, as `eqx.nn.Sequential` needs.

        Returns:
            A value for each point, of shape (n,) or (...); one point gives a scalar. Without
            `group`, a layer with groups adds a last axis for them.

        Raises:
            ValueError: if a concrete input lies outside the `domain`. A traced one gives NaN.
        """
        self._warn_of_shortfall()
        points = x._checked(self._expansion) if isinstance(x, Points) else self._prepare(x)
        codes, guard = self._group(group, points._shape)
        stack = self._stack(self._kernel(kernel))

        values = _evaluate(stack.kernel, self._beta(beta), points._tables, codes, self._expansion)
        return shaped(values, points._shape, guard)

    def prepare(self, x: InputsLike, strategy: str = "auto", *, batch: int = 1) -> Points:
        """Make tables for fixed inputs, so that each later call on them is fast.

        Args:
            x: the inputs, as for a call.
            strategy: "dense", "grid", "scattered" or "auto". All give the same values, to 1e-5 of
                the largest in float32 and 1e-8 in float64. For a term with several continuous axes,
                "grid" and "scattered" both mean patches of a lattice; on a GPU or a TPU they mean a
                contraction, up to 2²⁰ weights.
            batch: tells "auto" how many sets of parameters a `jax.vmap` will apply.

        Returns:
            `Points`, which stand in for `x` in calls and fits.
        """
        choose(strategy, STRATEGIES, "strategy")
        points = self._prepare(x, strategy, batch)

        # Prepared points have a length, even if there is only one.
        return points if points._shape else replace(points, _shape=(1,))

    def contains(self, x: InputsLike) -> Array:
        """Tell whether each point lies in the domain, with valid codes for any levels.

        Under `jit` it tells which inputs make the layer NaN.

        Args:
            x: raw inputs, as for a call. A concrete NaN raises, with its row.

        Returns:
            A boolean for each point, in the shape of the points.
        """
        inputs, shape = self._select(x)
        self._expansion.require_widths(inputs)
        factors = parts(self.kernel)

        checks = [jnp.isfinite(columns).all(axis=1) for columns in inputs]
        for index, axis, wave in self._expansion.waves():
            if isinstance(wave, Sine) and not factors[index].moves:
                checks.append(wave.contains(inputs[index][:, axis]))
        for factor, codes in zip(factors, inputs, strict=True):
            if factor.levels is not None:
                checks.append(is_code(codes[:, 0], factor.levels))

        return shaped(jnp.stack(checks).all(axis=0), shape)

    def features(self, x: InputsLike) -> Array:
        """Evaluate the basis functions. A call never needs this matrix.

        Args:
            x: n raw inputs, as for a call.

        Returns:
            Φ, of shape (n, size), such that `gp(x) == gp.features(x) @ (gp.scales() * gp.beta)`.
        """
        self._warn_of_shortfall()
        inputs, shape = self._select(x)
        require_features(planned_rows(inputs[0]), self._expansion.size)
        if any(part.moves for part in parts(self.kernel)):
            self.kernel._require_single(self._widths(), "Φ of a warped kernel")

        rows = self._expansion.locate(self.kernel, inputs)
        matrix = self._expansion.matrix(self.kernel, rows)
        return shaped(matrix, shape or (1,))

    def scales(self, *, kernel: Kernel | None = None) -> Array:
        """Evaluate √S, the prior standard deviation of each basis function's coefficient.

        Args:
            kernel: stands in for the layer's own. It may be a stack of draws, whose axes come first
                in the result.

        Returns:
            An array that multiplies `beta`. Its shape is (size,); or with groups (size, 1); or
            (size, groups) with a kernel for each.
        """
        stack = Stack.of(self._kernel(kernel), self._widths())
        scales = self._expansion.stacked_scales(stack)
        if self.beta.ndim == 1:
            return scales

        has_kernel_per_group = stack.shape[-1:] == self.beta.shape[1:]
        return scales.mT if has_kernel_per_group else scales[..., None]

    def covariance(self, x1: InputsLike, x2: InputsLike | None = None) -> Array:
        """Evaluate the prior covariance that the basis implies, Φ₁ diag(S) Φ₂ᵀ.

        Args:
            x1: n1 raw inputs.
            x2: n2 raw inputs; by default `x1`.

        Returns:
            An array of shape (n1, n2), or (n1, n2, groups) with a kernel for each group.
        """
        stack = self._stack(self.kernel)
        if stack.shape:

            def of_member(kernel: Kernel) -> Array:
                return with_kernel(self, kernel).covariance(x1, x2)

            return eqx.filter_vmap(of_member, out_axes=2)(stack.flat())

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
        """Measure how well the basis holds the kernel at its current ρ.

        It judges the prior alone. `Posterior.resolved` tells whether a basis suits the data.

        Args:
            kernel: stands in for the layer's own, and cannot be traced. To learn whether the basis
                holds for all of a sampler's draws, pass them as one stack, such as
                `jax.vmap(hs.Matern32)(draws["alpha"], draws["rho"])`.

        Returns:
            An `Accuracy`, with the truncation and boundary errors and the m and c that mend them.
        """
        kernel = self._kernel(kernel)
        if is_traced(kernel):
            raise TypeError("accuracy needs a concrete rho. Call it outside jit, on the results.")
        return assess(kernel, self._expansion)

    def _prepare(self, x: InputsLike, strategy: str = "auto", batch: int = 1) -> Points:
        """Do `prepare`, but let one point keep its shape of ()."""
        weight_sets = batch * self.beta.size // len(self.beta)

        def build(inputs: Any) -> tuple[Tables, tuple[Any, ...]]:
            rows = self._expansion.locate(self.kernel, inputs)
            tables = Tables.build(self.kernel, self._expansion, rows, strategy, columns=weight_sets)
            return tables, rows

        inputs, shape = self._select(x)
        with beside(x) as device:
            if any(is_sharded(columns) for columns in inputs):
                tables, rows = on_devices(build, inputs, self.kernel, self._expansion)
            else:
                tables, rows = to_device(by_rows(build, inputs), device)
        return Points._of(tables, rows, self._expansion, shape)

    def _with(self, kernel: Kernel, beta: Array) -> "HSGP":
        """Return a copy with another kernel and other weights."""
        return eqx.tree_at(lambda gp: (gp.kernel, gp.beta), self, (kernel, beta))

    def _widths(self) -> list[int]:
        return self._expansion.widths

    def _kernel(self, kernel: Kernel | None) -> Kernel:
        """Return the caller's kernel, checked, or else its own."""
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
        """Warn on use and not on construction, since a fit would size a basis of its own."""
        if self._shortfall:
            warn(
                BasisWarning(
                    f"To stay modest in size, this basis (m={self.m}) errs by up to "
                    f"{self._shortfall:.0%} of the variance. gp.accuracy() gives the m and c that "
                    "mend it."
                )
            )


def _domain_checksum(expansion: Expansion) -> Array | None:
    """Return an array with no entries, whose shape depends on the axes that have no boundary.

    Checkpoints hold only arrays, so this is how weights are refused by a layer on another domain.
    """
    geometry = []
    for _, _, wave in expansion.waves():
        if isinstance(wave, Stretched):
            geometry.append((wave.center, wave.half_range, wave.m, wave.extra))
    if not geometry:
        return None

    digest = hashlib.sha256(np.array(geometry, "<f8").tobytes()).digest()
    # Short axes, since some optimizers keep a number for each index of each.
    sizes = [1 + byte % 64 for byte in digest[:4]]
    return to_device(np.zeros((0, *sizes), float_dtype()))


@eqx.filter_jit
def _evaluate(
    kernel: Kernel, beta: Array, tables: Tables, group: Numeric | None, expansion: Expansion
) -> Array:
    """Return Φ (√S ⊙ β), of shape (n,), or (n, groups) if there are groups but no `group`."""

    def evaluate_rows(rows: PyTree, kernel: Kernel, beta: Array) -> Array:
        tables, group = rows
        stack = Stack.of(kernel, expansion.widths)
        scales = expansion.stacked_scales(stack)

        if not stack.shape:
            if beta.ndim == 2:
                scales = scales[:, None]
            return tables.total(kernel, expansion, beta * scales, group)

        # Warps take their steepness from the kernel, which is then each row's or each column's.
        kernels = stack.flat()
        if group is not None:
            return tables.total(take(kernels, group), expansion, beta * scales.T, group)

        def evaluate_group(kernel: Kernel, weights: Array) -> Array:
            return tables.total(kernel, expansion, weights)

        return eqx.filter_vmap(evaluate_group, out_axes=1)(kernels, beta.T * scales)

    return by_rows(evaluate_rows, (tables, group), kernel, beta)


def with_kernel(gp: HSGP, kernel: Kernel) -> HSGP:
    """Return `gp` with another kernel of the same structure."""
    return eqx.tree_at(lambda gp: gp.kernel, gp, kernel)


def expansion_of(gp: HSGP) -> Expansion:
    """Return the basis of a layer."""
    return gp._expansion


def from_expansion(kernel: Kernel, expansion: Expansion, beta: Numeric) -> HSGP:
    """Make a layer on a basis that is already sized, which a fit takes as it is."""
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
    """Return `gp` with zero weights, on another number of functions over the same domain."""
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
    """Return `gp` with textbook sines, sized for its kernel, along each axis with no boundary."""
    waves = [wave for _, _, wave in gp._expansion.waves()]
    if not any(isinstance(wave, Stretched) for wave in waves):
        return gp

    asked = []
    for wave in waves:
        if isinstance(wave, Stretched):
            asked.append(Request())
        else:
            asked.append(Request(wave.m, boundary_factor(wave)))

    expansion = size(gp.kernel, gp._expansion, asked)
    require_few_functions(gp.kernel, expansion, asked)
    beta = initial_beta(expansion.size, groups=None, key=None)
    return from_expansion(gp.kernel, expansion, beta)
