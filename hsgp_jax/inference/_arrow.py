"""Symmetric matrices that are block diagonal with a dense border, and their inverses.

With one large factor, such as a subject, weights of different levels never meet in a row, so the
Hessian has one block per level. Eliminating the blocks leaves a Schur complement the size of the
border, at a cost linear in the number of levels. A dense matrix is the case with no blocks.

A zero-sum factor constrains some block coordinates to sum to zero over the levels. In whitened
coordinates that is one orthogonal projection of low rank.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._arrays import Numeric, dot, namespace


def _mm(a: Numeric, b: Numeric) -> Numeric:
    return dot(a, b) if namespace(a, b) is jnp else a @ b


def _over_levels(a: Numeric, b: Numeric) -> Numeric:
    """Σ_g a_gᵀ b_g."""
    rows = a.shape[0] * a.shape[1]
    return _mm(a.reshape(rows, -1).T, b.reshape(rows, -1))


def _invert_root(matrix: Array) -> Array:
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@jax.custom_jvp
def _inverse_root(matrix: Array) -> Array:
    # jaxlib's batched LAPACK calls wait on the thread pool that they run in, and two at once can
    # deadlock it. So on a CPU any batch, a caller's vmap included, goes one matrix at a time.
    on_cpu = jax.default_backend() == "cpu"
    one = sequential_vmap(_invert_root) if on_cpu else _invert_root
    return one(matrix) if matrix.ndim == 2 else jax.vmap(one)(matrix)


@_inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _inverse_root(*primals)
    n = root.shape[-1]
    lower = jnp.broadcast_to(
        jnp.tri(n, dtype=root.dtype) - jnp.eye(n, dtype=root.dtype) / 2, root.shape
    )
    return root, -dot(lower * dot(dot(root, tangents[0]), root.mT), root)


def _whitener(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ for matrix = LLᵀ, and the log determinant; NaN unless it is positive definite."""
    root = _inverse_root(matrix)
    return root, -2 * jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum()


class Layout(NamedTuple):
    border: Numeric  # (p,): the weights in the border
    blocks: Numeric  # (levels, q): the weights in each block
    position: Numeric  # where each weight lies in [border, blocks.ravel()]
    zero_sum: Numeric | None  # (q, r): picks the block coordinates that sum to zero

    def join(self, border: Numeric, blocks: Numeric) -> Numeric:
        flat = blocks.reshape(-1, *blocks.shape[2:])
        return namespace(border, blocks).concatenate([border, flat])[self.position]


class Arrow(NamedTuple):
    border: Numeric
    blocks: Numeric = None  # (levels, q, q); None, like `cross`, for a dense matrix
    cross: Numeric = None  # (levels, q, p)

    def scaled(self, scales: Array, layout: Layout | None) -> "Arrow":
        """diag(scales) · self · diag(scales)."""
        if layout is None:
            return Arrow(self.border * jnp.outer(scales, scales))
        outer, inner = scales[layout.border], scales[layout.blocks][:, :, None]
        return Arrow(
            self.border * jnp.outer(outer, outer),
            self.blocks * inner * inner.mT,
            self.cross * inner * outer[None, None],
        )

    def shifted(self, absolute: Numeric, relative: Numeric = 0.0) -> "Arrow":
        """Add `absolute + relative · |diagonal|` to the diagonal."""

        def shift(a: Array) -> Array:
            on = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=bool), a.shape)
            return a + jnp.where(on, absolute + relative * jnp.abs(a), 0)

        return Arrow(
            shift(self.border), None if self.blocks is None else shift(self.blocks), self.cross
        )

    def diagonal(self, layout: Layout | None) -> Array:
        border = jnp.diagonal(self.border)
        if layout is None or self.blocks is None:
            return border
        return layout.join(border, jnp.diagonal(self.blocks, axis1=1, axis2=2))

    def trace_with(self, other: "Arrow") -> Array:
        """tr(self · other)."""
        total = jnp.sum(self.border * other.border)
        if self.blocks is None or self.cross is None:
            return total
        return total + jnp.sum(self.blocks * other.blocks) + 2 * jnp.sum(self.cross * other.cross)

    def factor(self, layout: Layout | None) -> tuple["Root", Array]:
        """A root of the inverse, and the log determinant."""
        if layout is None or self.blocks is None:
            border, log_determinant = _whitener(self.border)
            return Root(border), log_determinant
        blocks, log_determinant = _whitener(self.blocks)
        cross, null = _mm(blocks, self.cross), None
        if layout.zero_sum is not None:
            null = _mm(blocks, layout.zero_sum)
            normalize, correction = _whitener(_over_levels(null, null) / len(null))
            null = _mm(null, normalize.T) / len(null) ** 0.5
            cross = cross - _mm(null, _over_levels(null, cross))
            log_determinant += correction
        border, rest = _whitener(self.border - _over_levels(cross, cross))
        return Root(border, blocks, cross, null), log_determinant + rest


class Root(NamedTuple):
    """R with RRᵀ the inverse of an `Arrow`: the covariance of the weights."""

    border: Numeric  # L⁻¹ of the Schur complement
    blocks: Numeric | None = None  # L⁻¹ of each block
    cross: Numeric | None = None  # the whitened cross terms
    null: Numeric | None = None  # (levels, q, r): the whitened constraints, orthonormal

    def _project(self, inner: Numeric) -> Numeric:
        return (
            inner if self.null is None else inner - _mm(self.null, _over_levels(self.null, inner))
        )

    def color(self, noise: Numeric, layout: Layout | None) -> Numeric:
        """R @ noise, for (size, k) noise.

        The part of the noise that the constraints remove goes to the mean over levels, which the
        model ignores. That makes the map invertible, as a sampler needs.
        """
        if layout is None or self.blocks is None:
            return _mm(self.border.T, noise)
        outer, inner = _mm(self.border.T, noise[layout.border]), noise[layout.blocks]
        blocks = _mm(self.blocks.mT, self._project(inner) - _mm(self.cross, outer))
        if self.null is not None:
            blocks += _mm(layout.zero_sum, _over_levels(self.null, inner))[None] / len(inner) ** 0.5
        return layout.join(outer, blocks)

    def solve(self, b: Array, layout: Layout | None) -> Array:
        """RRᵀ b."""
        if layout is None or self.blocks is None:
            return _mm(_mm(self.border, b), self.border)
        inner = self._project(_mm(self.blocks, b[layout.blocks][:, :, None]))
        outer = _mm(self.border, b[layout.border][:, None] - _over_levels(self.cross, inner))
        outer = _mm(self.border.T, outer)
        blocks = _mm(self.blocks.mT, inner - _mm(self.cross, outer))
        return layout.join(outer[:, 0], blocks[:, :, 0])

    def covariance(self) -> Arrow:
        """The entries of RRᵀ where the arrow has entries."""
        border = _mm(self.border.T, self.border)
        if self.blocks is None:
            return Arrow(border)
        lifted = _mm(self.blocks.mT, self.cross)
        cross = -_mm(lifted, border)
        blocks = _mm(self.blocks.mT, self.blocks) - _mm(cross, lifted.mT)
        if self.null is not None:
            null = _mm(self.blocks.mT, self.null)
            blocks -= _mm(null, null.mT)
        return Arrow(border, blocks, cross)

    def variance(self, outer: Array, inner: Array | None, level: Array | None) -> Array:
        """aᵀRRᵀa for rows a with border part `outer`, and `inner` in the block `level`."""
        total: Numeric = 0.0
        if inner is not None and self.blocks is not None and self.cross is not None:
            white = _mm(self.blocks[level], inner[:, :, None]).mT
            outer = outer - _mm(white, self.cross[level])[:, 0]
            total = jnp.sum(white**2, axis=(1, 2))
            if self.null is not None:
                total -= jnp.sum(_mm(white, self.null[level]) ** 2, axis=(1, 2))
        return total + jnp.sum(_mm(outer, self.border.T) ** 2, axis=1)


def _solved(
    sign: int, matrix: Arrow, b: Array, layout: Layout | None
) -> tuple[Array, tuple[Array, Root]]:
    """(log det A ± bᵀA⁻¹b) / 2: a Gaussian's energy, from its covariance (+) or precision (-).

    A⁻¹b and the root come with it, but carry no derivative.
    """
    root, log_determinant = matrix.factor(layout)
    z = root.solve(b, layout)
    return (log_determinant + sign * jnp.sum(b * z)) / 2, (z, root)


evidence = jax.custom_jvp(_solved, nondiff_argnums=(0,))


@evidence.defjvp
def _evidence_jvp(sign: int, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    # In closed form this costs half as much as differentiating through the factorization.
    (_, _, layout), (d_matrix, d_b, _) = primals, tangents
    value, (z, root) = _solved(sign, *primals)
    outer = jax.tree.map(jnp.ones_like, d_matrix).scaled(z, layout)
    slope = jax.tree.map(lambda c, o: c - sign * o, root.covariance(), outer)
    tangent = slope.trace_with(d_matrix) / 2 + sign * jnp.sum(z * d_b)
    return (value, (z, root)), (tangent, jax.tree.map(jnp.zeros_like, (z, root)))
