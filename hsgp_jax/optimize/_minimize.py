"""A compiled optimization loop for any Equinox model.

The loop runs a stepper up to a given step. Under a JAX transformation it runs to the end at once,
and the result gets implicit derivatives. Otherwise it runs in strides, between which Python can
show progress and be interrupted.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._arrays import frozen, is_traced, whole_number
from .._programs import compiled
from ..reporting._progress import progress_bar
from ..reporting._warnings import ConvergenceWarning, warn
from ._implicit import minimum
from ._steppers import (
    CONVERGED,
    LBFGS,
    NOT_FINITE,
    RUNNING,
    Descent,
    StepperState,
    require_optimizer,
)

# The default `rtol` in float32, which is about ten roundings of the loss.
_FLOAT32_RTOL = 1e-6
# The default in float64, which leaves room for the rounding of a long sum.
_FLOAT64_RTOL = 1e-11


class Result(eqx.Module):
    """What `minimize` found.

    Attributes:
        model: the model at the lowest finite loss.
        loss: that loss.
        converged: whether the stopping rule was met. Running out of steps is not convergence.
        steps: the number of steps taken.
        history: the loss at the start and after each step, (steps + 1,). Under `jit` or `vmap` it
            has `max_steps` + 1 entries, with NaN after the last step (`loss`, under
            `jax.debug_nans`).

    Example:
        result = hs.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2))
        print(result.model, result.converged, result.history)
    """

    model: PyTree
    loss: Any
    converged: Any
    steps: Any
    history: Any


class _Task(NamedTuple):
    """What is minimized: `loss(model, *args)`, for a model split into two parts."""

    loss: Callable[..., Any]
    params: PyTree  # the leaves that are trained, at the start
    rest: PyTree
    args: tuple[PyTree, ...]

    def loss_at(self, params: PyTree, dtype: Any) -> Array:
        model = eqx.combine(params, self.rest)
        return jnp.asarray(self.loss(model, *self.args), dtype)


class _Run(NamedTuple):
    """What the loop carries."""

    state: StepperState
    history: Array  # (max_steps + 1,)


def _pack(stepper: LBFGS | Descent, params: PyTree) -> tuple[Any, Callable[[Any], PyTree]]:
    """Return the parameters in the form that the stepper takes, and the inverse function."""
    if isinstance(stepper, LBFGS):
        return ravel_pytree(params)
    return params, lambda same: same


@compiled
def _start(stepper: LBFGS | Descent, params: PyTree, max_steps: int) -> _Run:
    dtype = jnp.result_type(*jax.tree.leaves(params))
    # A weakly typed leaf would change its type in the first step.
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), params)
    packed, _ = _pack(stepper, params)
    return _Run(stepper.init(packed, dtype), jnp.zeros(max_steps + 1, dtype))


@compiled
def _run_until(
    loss: Callable[..., Any],
    stepper: LBFGS | Descent,
    inputs: tuple[PyTree, PyTree, tuple[PyTree, ...]],
    run: _Run,
    last_step: Array,
) -> tuple[_Run, PyTree]:
    """Return the run at `last_step` or at its end, and its best parameters."""
    task = _Task(loss, *inputs)
    _, unpack = _pack(stepper, task.params)
    dtype = run.history.dtype

    def objective(packed: Any) -> Array:
        return task.loss_at(unpack(packed), dtype)

    def goes_on(run: _Run) -> Array:
        return (run.state.status == RUNNING) & (run.state.steps < last_step)

    def evaluate_trial(run: _Run) -> _Run:
        value, gradient = jax.value_and_grad(objective)(run.state.trial)
        state = stepper.advance(run.state, value, gradient, objective)

        has_stepped = state.steps > run.state.steps
        history = run.history.at[state.steps].set(jnp.where(has_stepped, value, state.value))
        # The path carries no derivative. The history still shows whether the loss reads a tracer.
        return _Run(frozen(state), history)

    run = jax.lax.while_loop(goes_on, evaluate_trial, run)
    return run, unpack(run.state.best)


def _advance(
    task: _Task, stepper: LBFGS | Descent, run: _Run, last_step: int
) -> tuple[_Run, PyTree]:
    inputs = frozen((task.params, task.rest, task.args))
    return _run_until(task.loss, stepper, inputs, run, np.int32(last_step))


def _finish_traced(task: _Task, stepper: LBFGS | Descent, run: _Run, max_steps: int) -> Result:
    """Run to the end, and give the result implicit derivatives in all that the loss reads."""
    (state, history), best = _advance(task, stepper, run, max_steps)
    converged = state.status == CONVERGED
    flat, unravel = ravel_pytree(best)

    def flat_loss(flat: Array) -> Array:
        return task.loss_at(unravel(flat), state.value.dtype)

    closed_loss, closed_over = jax.closure_convert(flat_loss, flat)
    flat, value = minimum(closed_loss, flat, state.value, converged, *closed_over)
    model = eqx.combine(unravel(flat), task.rest)

    # With debug_nans on, padding must not look like a fault of the loss.
    padding = state.value if jax.debug_nans.value else jnp.nan
    history = jnp.where(np.arange(max_steps + 1) <= state.steps, history, padding)
    return Result(model, value, converged, state.steps, frozen(history))


def _finish_in_strides(
    task: _Task, stepper: LBFGS | Descent, run: _Run, max_steps: int, progress: bool | None
) -> tuple[_Run, PyTree]:
    """Run to the end with a progress bar, and return the run and its best parameters."""
    # The first stride is short, since a step may be slow.
    stride = 4
    with progress_bar(max_steps, "minimize", progress) as bar:
        while True:
            steps_before = int(run.state.steps)
            began = time.monotonic()
            run, best = _advance(task, stepper, run, min(steps_before + stride, max_steps))

            steps = int(run.state.steps)
            bar.set_postfix(loss=float(run.state.value), refresh=False)
            bar.update(steps - steps_before)
            if int(run.state.status) != RUNNING or steps >= max_steps:
                return run, best

            # A quick stride makes the next one longer, so that Python's share stays small.
            if time.monotonic() - began < 0.1:
                stride *= 4


def _concrete_result(run: _Run, model: PyTree) -> Result:
    """Return the result in Python's numbers. Raise or warn if the loss was not finite."""
    value = float(run.state.value)
    steps = int(run.state.steps)
    status = int(run.state.status)

    if not np.isfinite(value):
        raise ValueError(
            "The loss or its gradient is not finite at the start. Check the data for NaN."
        )
    if status == NOT_FINITE:
        message = (
            f"The loss or its gradient turned NaN or infinite at step {steps}, so the best "
            "finite point is returned. Try a smaller learning rate, or keep the loss in its domain."
        )
        warn(ConvergenceWarning(message))

    history = np.asarray(run.history)[: steps + 1]
    return Result(model, value, status == CONVERGED, steps, history)


def _split_model(model: PyTree, trainable: Any) -> tuple[PyTree, PyTree]:
    """Return the trainable floating-point arrays, and all the other leaves."""
    chosen, fixed = eqx.partition(model, True if trainable is None else trainable)
    params, not_floats = eqx.partition(chosen, eqx.is_inexact_array)
    if not jax.tree.leaves(params):
        raise ValueError(
            "The model has no floating-point array to train. Hold parameters as arrays, not Python "
            "numbers, and check `trainable`."
        )
    return params, eqx.combine(fixed, not_floats)


def _default_rtol(params: PyTree) -> float:
    dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(*jax.tree.leaves(params)))
    return _FLOAT64_RTOL if dtype == np.float64 else _FLOAT32_RTOL


def _put_on_device(leaf: Any) -> Any:
    """Move a NumPy array of numbers once, so that no stride has to."""
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf":
        return jax.device_put(leaf)
    return leaf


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
        loss: a function that returns a scalar.
        model: any pytree, such as an Equinox module.
        args: further arguments of `loss`. Pass data here, so that one compilation serves them all.
        optimizer: any Optax optimizer; L-BFGS by default.
        trainable: an Equinox filter (a function of a leaf, or a pytree of booleans shaped like the
            model). The other leaves are returned unchanged.
        max_steps: the most steps to take.
        rtol: stop when steps gain less than `atol + rtol * abs(loss)` each. The default is 1e-6 in
            float32 and 1e-11 in float64.
        atol: see `rtol`.
        progress: True or False shows or hides a progress bar; by default long runs have one.

    Returns:
        A `Result`, whose `model` has the structure of the one given.

    Raises:
        ValueError: if the model has nothing to train, or the loss is not finite at the start.
        TypeError: if `optimizer` is not one of Optax's.

    Example:
        x = np.linspace(0, 10, 200)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
        gp = hs.HSGP(hs.Matern52(1.0, 2.0), x)
        points = gp.prepare(x)

        def loss(beta, y):
            f = gp(points, beta=beta)
            return jnp.sum(beta**2) / 2 - hs.likelihoods.gaussian(y, f, 0.2).sum()

        result = hs.minimize(loss, gp.beta, y)
        print(result.converged, result.loss)
    """
    require_optimizer(optimizer)
    max_steps = whole_number(max_steps, "max_steps")
    params, rest = _split_model(model, trainable)
    args = jax.tree.map(_put_on_device, args)
    task = _Task(loss, params, rest, args)

    if rtol is None:
        rtol = _default_rtol(params)
    stepper = LBFGS(rtol, atol) if optimizer is None else Descent(rtol, atol, optimizer)
    run = _start(stepper, frozen(params), max_steps)
    if is_traced((params, rest, args)):
        return _finish_traced(task, stepper, run, max_steps)

    # The loss may close over a tracer, which only a first evaluation reveals.
    run, _ = _advance(task, stepper, run, last_step=0)
    if is_traced(run):
        return _finish_traced(task, stepper, run, max_steps)

    run, best = _finish_in_strides(task, stepper, run, max_steps, progress)
    return _concrete_result(run, eqx.combine(best, rest))
