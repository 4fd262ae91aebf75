"""The Hilbert-space approximation as a layer."""

from typing import Any, final

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray

from .._arrays import Numeric, assemble, choose, dot, float_dtype, is_sharded, to_device, warn
from .._memory import require_memory
from ..bases._dense import require_features
from ..bases._rows import beside
from ..bases._strategy import STRATEGIES
from ..bases._waves import Sine
from ..kernels._base import Kernel
from ._accuracy import Accuracy, assess
from ._base import GaussianProcess, initial_beta, is_scalar, require_kernel
from ._expansion import Expansion
from ._points import Points, Tables
from ._sharding import by_rows, on_devices
from ._sizing import requests, settings, size, term_errors


@final
class HSGP(GaussianProcess):
    """f(x) = Σ_j √S(ω_j) φ_j(x) β_j: a Gaussian process that is cheap to evaluate.

    At n points a term with one continuous axis costs O(n + m log m). With D of them and m functions
    on each it costs O(n q^D + m^(D+1)), where q is 6 to 24, or 1 for points on a lattice; beyond
    three axes that is no better than O(n m^D).

    The only array leaves are the kernel's log parameters and `beta`.

    Args:
        kernel: any kernel, sum or product.
        x: inputs whose range fixes the domain for good; `[low, high]` will do.
        m: basis functions per axis (harmonics, if periodic): one number, or one for each
            continuous axis of the kernel, left to right. By default it is sized so that the
            covariance is within 1% of α² (5% for Matérn 1/2) for half to twice the kernel's ρ.
        c: the boundary, in half-ranges of `x` from their center. It is sized with `m`, and is 1.5
            where `m` or `basis_prop` is given.
        basis_prop: sets m = ⌈basis_prop · T⌉ for T distinct inputs.
        groups: the number of independent functions that share the kernel.
        key: draws `beta` from its standard normal prior; without one it is zero.
    """

    _expansion: Expansion = eqx.field(static=True, repr=False)

    def __init__(
        self,
        kernel: Kernel,
        x: Any,
        m: Any = None,
        c: Any = None,
        basis_prop: Any = None,
        groups: int | None = None,
        key: PRNGKeyArray | None = None,
    ) -> None:
        self.kernel = require_kernel(kernel)
        with jax.ensure_compile_time_eval():
            inputs = kernel._select(x)
        expansion = Expansion.cover(kernel, inputs)
        asked = requests(expansion, inputs, m, c, basis_prop)
        self._expansion = expansion = size(kernel, expansion, asked)
        require_memory(
            4 * expansion.size * float_dtype().itemsize,
            f"A basis of {expansion.size:,} functions",
            "Give a smaller m, or use a sum of kernels on fewer dimensions each.",
        )
        self.beta = initial_beta(expansion.size, groups, key)
        if len(asked) > 1 and all(a.m is None and a.c is None for a in asked):
            truncation, boundary, tolerance = term_errors(kernel, expansion).T
            if (truncation + boundary > 1.5 * tolerance).any():
                warn(
                    f"To stay modest in size, this basis (m={self.m}) errs by up to "
                    f"{(truncation + boundary).max():.0%} of the variance. gp.accuracy() gives the "
                    "m and c that mend it."
                )

    @property
    def m(self) -> Any:
        """The basis functions per continuous axis: a number for one axis, else a tuple."""
        return settings(self._expansion)[0]

    @property
    def c(self) -> Any:
        """The boundary factor, in the form of `m`; None for a periodic axis."""
        return settings(self._expansion)[1]

    @property
    def domain(self) -> Any:
        """The (low, high) of the inputs that are accepted, in the form of `m`."""
        factors, unbounded = self.kernel._factors(), (-float("inf"), float("inf"))
        domains = tuple(
            wave.domain if isinstance(wave, Sine) and not factors[i][0]._moves() else unbounded
            for i, _, wave in self._expansion.waves()
        )
        return domains[0] if len(domains) == 1 else domains

    def prepare(self, x: Any, strategy: str = "auto", *, batch: int = 1) -> Points:
        """Tables for fixed inputs, which make `gp(points)` fast.

        `strategy` is "dense", "grid", "scattered" or "auto". All give the same values, to 1e-5 of
        the largest in float32 and 1e-8 in float64. For a term with several continuous axes, "grid"
        and "scattered" both mean patches of a lattice; on a GPU or a TPU they mean a contraction,
        up to 2²⁰ weights. `batch` tells "auto" how many sets of parameters a `jax.vmap` applies.
        """
        choose(strategy, STRATEGIES, "strategy")
        columns = batch * self.beta.size // len(self.beta)

        def build(inputs: Any) -> tuple[Tables, tuple[Any, ...]]:
            rows = self._expansion.locate(self.kernel, inputs)
            return Tables.build(self.kernel, self._expansion, rows, strategy, columns=columns), rows

        inputs = self.kernel._select(x)
        with beside(x) as device:
            if any(map(is_sharded, inputs)):
                tables, rows = on_devices(build, inputs, self.kernel, self._expansion)
            else:
                tables, rows = to_device(by_rows(build, inputs), device)
        return Points(tables, rows, self._expansion, len(inputs[0]))

    def __call__(
        self, x: Any, group: Any = None, *, kernel: Kernel | None = None, beta: Any = None
    ) -> Array:
        """The function at `x`, raw or prepared: (n,), or (n, groups) without a `group` index.

        `kernel` and `beta` stand in for the layer's own, which makes this a pure function of them.
        A concrete input outside the domain raises; a traced one gives NaN.
        """
        points = x if isinstance(x, Points) else self.prepare(x)
        points._require_basis(self._expansion)
        if kernel is not None:
            self._expansion.require_match(kernel)
        index, guard = self._group(group, len(points))
        kernel = self.kernel if kernel is None else kernel
        values = _evaluate(kernel, self._beta(beta), points, index)
        values = values if guard is None else values * guard
        return values[0] if is_scalar(x) else values

    def features(self, x: Any) -> Array:
        """Φ, of shape (n, size), such that `gp(x) == gp.features(x) @ (gp.scales() * gp.beta)`."""
        inputs, expansion = self.kernel._select(x), self._expansion
        require_features(len(inputs[0]), expansion.size)
        return expansion.matrix(self.kernel, expansion.locate(self.kernel, inputs))

    def scales(self) -> Array:
        """√S, the prior standard deviation of each weight: (size,), or (size, 1) with groups."""
        scales = self._expansion.scales(self.kernel)
        return scales if self.beta.ndim == 1 else scales[:, None]

    def covariance(self, x1: Any, x2: Any = None) -> Array:
        """The (n1, n2) prior covariance that the basis implies."""
        scales = self.scales().reshape(1, -1)
        left = self.features(x1) * scales
        right = left if x2 is None else self.features(x2) * scales
        require_memory(
            len(left) * len(right) * left.itemsize,
            f"A covariance of {len(left):,} × {len(right):,}",
            "Work with gp.features(x) and gp.scales(), or on fewer rows.",
        )
        return dot(left, right.T)

    def accuracy(self) -> Accuracy:
        """The truncation and boundary error at the current ρ, and the m and c that mend them."""
        return assess(self.kernel, self._expansion)


@eqx.filter_jit
def _evaluate(kernel: Kernel, beta: Array, points: Points, group: Numeric | None) -> Array:
    def total(rows: Any, kernel: Kernel, beta: Array) -> Array:
        scales = points._expansion.scales(kernel)
        weights = beta * (scales if beta.ndim == 1 else scales[:, None])
        return rows[0].total(kernel, points._expansion, weights, rows[1])

    return by_rows(total, (points._tables, group), kernel, beta)


def expansion_of(gp: HSGP) -> Expansion:
    return gp._expansion


def from_expansion(kernel: Kernel, expansion: Expansion, beta: Numeric) -> HSGP:
    """A layer on a basis that is already sized."""
    return assemble(HSGP, kernel=kernel, beta=beta, _expansion=expansion)
