"""A compiled optimization loop for any Equinox model."""

import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._arrays import frozen, is_traced, whole_number
from .._programs import compiled
from ..reporting._progress import progress_bar
from ..reporting._warnings import warn
from ._implicit import minimum
from ._steppers import CONVERGED, LBFGS, NOT_FINITE, RUNNING, Descent, require_optimizer


class Result(eqx.Module):
    """What `minimize` found.

    Attributes:
        model: the model at the lowest finite loss.
        loss: that loss.
        converged: whether the stopping rule was met. Running out of steps is not convergence.
        steps: the number of steps taken.
        history: the loss at the start and after each step. Under `jit` or `vmap` it has
            `max_steps` + 1 entries, with NaN after the last step (`loss`, under `jax.debug_nans`).
    """

    model: PyTree
    loss: Any
    converged: Any
    steps: Any
    history: Any


def _unpacker(stepper: Any, params: PyTree) -> tuple[Any, Callable[[Any], Any]]:
    return ravel_pytree(params) if isinstance(stepper, LBFGS) else (params, lambda p: p)


@compiled
def _start(stepper: Any, params: PyTree, max_steps: int) -> Any:
    dtype = jnp.result_type(*jax.tree.leaves(params))
    params = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), params)
    return stepper.init(_unpacker(stepper, params)[0], dtype), jnp.zeros(max_steps + 1, dtype)


@compiled
def _run(
    loss: Any, stepper: Any, params: PyTree, rest: PyTree, args: PyTree, carry: PyTree, until: Any
) -> PyTree:
    unpack = _unpacker(stepper, params)[1]

    def objective(packed: Any) -> Array:
        return jnp.asarray(loss(eqx.combine(unpack(packed), rest), *args), carry[1].dtype)

    def step(carry: PyTree) -> PyTree:
        state, history = carry
        value, gradient = jax.value_and_grad(objective)(state.trial)
        new = stepper.advance(state, value, gradient, objective)
        value = jnp.where(new.steps > state.steps, value, new.value)
        # The path carries no derivative. The history still shows whether the loss reads a tracer.
        return frozen(new), history.at[new.steps].set(value)

    carry = jax.lax.while_loop(
        lambda c: (c[0].status == RUNNING) & (c[0].steps < until), step, carry
    )
    return carry, unpack(carry[0].best)


def _with_derivatives(
    loss: Any, rest: PyTree, args: PyTree, best: PyTree, value: Array, converged: Array
) -> tuple[Any, Array]:
    """The minimum and its value, with their implicit derivatives in all that the loss reads."""
    flat, unpack = ravel_pytree(best)
    objective, read = jax.closure_convert(
        lambda flat: jnp.asarray(loss(eqx.combine(unpack(flat), rest), *args), value.dtype), flat
    )
    flat, value = minimum(objective, flat, value, converged, *read)
    return unpack(flat), value


def minimize(
    loss: Callable[..., Any],
    model: PyTree,
    *args: PyTree,
    optimizer: Any = None,
    trainable: Any = None,
    max_steps: int = 5000,
    rtol: float | None = None,
    atol: float = 0.0,
    progress: bool | None = None,
) -> Result:
    """Minimize `loss(model, *args)` over the model's floating-point arrays.

    It works under `jax.jit` and `jax.vmap`, where it cannot warn: read `converged` there. The
    derivatives of the model and the loss that it returns are implicit, from the equation that the
    gradient is zero. They are NaN unless it converged, and the model's also where the minimum is
    not strict.

    Args:
        loss: returns a scalar. Pass data through `args`, so that one compilation serves them all.
        model: any pytree, such as an Equinox module.
        optimizer: any Optax optimizer; L-BFGS by default.
        trainable: an Equinox filter (a function of a leaf, or a pytree of booleans shaped like the
            model). The other leaves are returned unchanged.
        max_steps: the most steps to take.
        rtol: stop when steps gain less than `atol + rtol * abs(loss)` each. The default is 1e-6 in
            float32 and 1e-11 in float64.
        atol: see `rtol`.
        progress: True or False shows or hides a progress bar; by default long runs have one.
    """
    require_optimizer(optimizer)
    max_steps = whole_number(max_steps, "max_steps")
    params, fixed = eqx.partition(model, True if trainable is None else trainable)
    params, other = eqx.partition(params, eqx.is_inexact_array)
    rest = eqx.combine(fixed, other)
    leaves = jax.tree.leaves(params)
    if not leaves:
        raise ValueError(
            "The model has no floating-point array to train. Hold parameters as arrays, not Python "
            "numbers, and check `trainable`."
        )
    if rtol is None:
        rtol = (
            1e-11 if jax.dtypes.canonicalize_dtype(jnp.result_type(*leaves)) == np.float64 else 1e-6
        )
    stepper = LBFGS(rtol, atol) if optimizer is None else Descent(rtol, atol, optimizer)
    carry = _start(stepper, frozen(params), max_steps)
    args = jax.tree.map(
        lambda a: jax.device_put(a) if isinstance(a, np.ndarray) and a.dtype.kind in "biuf" else a,
        args,
    )

    def run(carry: PyTree, until: int) -> PyTree:
        held = frozen((params, rest, args))
        return _run(loss, stepper, *held, carry, np.int32(min(until, max_steps)))

    # The loss may close over a tracer, which only a first call reveals.
    carry, best = run(carry, max_steps if is_traced((params, rest, args)) else 0)
    if is_traced((carry, params, rest, args)):
        (state, history), best = (
            (carry, best) if is_traced((params, rest, args)) else run(carry, max_steps)
        )
        converged = state.status == CONVERGED
        best, value = _with_derivatives(loss, rest, args, best, state.value, converged)
        # With debug_nans on, padding must not look like a fault of the loss.
        padding = state.value if jax.debug_nans.value else jnp.nan
        history = jnp.where(np.arange(max_steps + 1) <= state.steps, history, padding)
        return Result(eqx.combine(best, rest), value, converged, state.steps, frozen(history))

    stride = 4
    with progress_bar(max_steps, "minimize", progress) as bar:
        while int(carry[0].status) == RUNNING and (done := int(carry[0].steps)) < max_steps:
            began = time.monotonic()
            carry, best = run(carry, done + stride)
            bar.set_postfix(loss=float(carry[0].value), refresh=False)
            bar.update(int(carry[0].steps) - done)
            stride *= 4 if time.monotonic() - began < 0.1 else 1
    # The optimizer's own state may hold a random key, which NumPy cannot.
    state, history = jax.tree.map(np.asarray, (carry[0]._replace(inner=None), carry[1]))
    if not np.isfinite(state.value):
        raise ValueError(
            "The loss or its gradient is not finite at the start. Check the data for NaN."
        )
    if state.status == NOT_FINITE:
        warn(
            f"The loss or its gradient turned NaN or infinite at step {state.steps}, so the best "
            "finite point is returned. Try a smaller learning rate, or keep the loss in its domain."
        )
    steps = int(state.steps)
    converged = bool(state.status == CONVERGED)
    return Result(
        eqx.combine(best, rest), float(state.value), converged, steps, history[: steps + 1]
    )
