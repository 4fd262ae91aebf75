"""Where a fit on the host runs: in float64, on the CPU, and on how many threads.

`Bound` runs pure functions of a model there, compiled once for every model of one structure.
"""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from threading import Lock
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from .._arrays import on_cpu, platform
from .._programs import Options, kept_program, program, quick_options

# Each thread of `in_threads` holds its own matrices, so there are at most this many.
_MOST_THREADS = 4
# Matrices with more rows than this repay the threads of BLAS.
_THREADED_BLAS_ROWS = 1500

# The limit on BLAS's threads is process-wide, and fits may overlap.
_BLAS_LOCK = Lock()
# An entry for each running fit, each with the thread counts from before the first of them.
_SAVED_BLAS_THREADS: list[list[int]] = []
# The GPU that would be the default device, while `in_float64` keeps the work on the host.
_IDLE_GPU: ContextVar[Any] = ContextVar("idle_gpu", default=None)

Item = TypeVar("Item")
Result = TypeVar("Result")


def _host_device() -> Any:
    """The host's CPU as a device, or None if `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@contextmanager
def in_float64() -> Iterator[None]:
    """float64 on the host's CPU, for this thread and block only.

    A sampler's leapfrog steps and an epidemic's days are small and come one after another, so a GPU
    would spend its time on starting them. It is used only if `jax.default_device` names it. A TPU
    has no float64, and is never used.
    """
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if platform() == "tpu":
            stack.enter_context(jax.default_device(_host_device()))
        elif not on_cpu() and jax.default_device.value is None:
            stack.enter_context(jax.default_device(_host_device()))
            token = _IDLE_GPU.set(jax.local_devices()[0])
            stack.callback(_IDLE_GPU.reset, token)
        yield


@contextmanager
def for_many_rows(wide: bool) -> Iterator[None]:
    """Within `in_float64`, go back to the GPU that it passed over, for work that fills one.

    The block is in float64 if `wide`, and otherwise in float32.
    """
    device = _IDLE_GPU.get() or jax.default_device.value
    with jax.enable_x64(wide), jax.default_device(device):
        yield


@cache
def _blas() -> ThreadpoolController:
    """The BLAS libraries of this process."""
    import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls)

    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> list[int]:
    """The thread count of each library."""
    return [library.num_threads for library in _blas().lib_controllers]


def _set_blas_threads(counts: list[int]) -> None:
    """Set the thread count of each library, for the whole process."""
    if counts == _blas_threads():
        return

    def set_counts() -> None:
        for library, count in zip(_blas().lib_controllers, counts, strict=True):
            library.set_num_threads(count)

    # threadpoolctl leaves a shared limit to the thread that set it, for as long as that lives.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(set_counts).result()


@contextmanager
def serial_blas(size: int = 0) -> Iterator[None]:
    """Hold BLAS to one thread, unless the matrices have a large `size`.

    NumPy, SciPy and XLA each have a pool, whose idle threads spin against the one that is working.
    """
    if size > _THREADED_BLAS_ROWS:
        yield
        return

    with _BLAS_LOCK:
        original = _SAVED_BLAS_THREADS[0] if _SAVED_BLAS_THREADS else _blas_threads()
        _SAVED_BLAS_THREADS.append(original)
        limit = _blas().limit(limits=1, user_api="blas").__enter__()
    try:
        yield
    finally:
        with _BLAS_LOCK:
            limit.__exit__(None, None, None)
            _SAVED_BLAS_THREADS.pop()
            # Where fits overlap, the first to end has lifted the limit too soon, and the last has
            # restored the limit itself.
            others_are_running = bool(_SAVED_BLAS_THREADS)
            _set_blas_threads([1] * len(original) if others_are_running else original)


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], worthwhile: bool
) -> list[Result]:
    """`function` of each item, in float64, on a few threads if that is `worthwhile`."""
    if not worthwhile:
        return [function(item) for item in items]

    # A new thread inherits neither JAX's settings nor the context's variables.
    device = jax.default_device.value

    def run(item: Item) -> Result:
        with jax.default_device(device), in_float64():
            return function(item)

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        jobs = [pool.submit(copy_context().run, run, item) for item in items]
        return [job.result() for job in jobs]
    finally:
        pool.shutdown(cancel_futures=True)


def _is_argument(leaf: PyTree) -> bool:
    """Whether a leaf is passed to a program, and not compiled into it."""
    return isinstance(leaf, float | np.ndarray | np.number | jax.Array)


def _as_float64(leaf: PyTree) -> Any:
    """A float of any width as float64. Other arrays stay as they are."""
    if isinstance(leaf, float):
        return np.asarray(leaf, np.float64)
    if leaf.dtype != np.float64 and jax.dtypes.issubdtype(leaf.dtype, np.floating):
        return np.asarray(leaf, np.float64)
    return leaf


class Bound:
    """A pytree on the device in float64, to call compiled functions of: `bound(function, *args)`.

    Its arrays and floats are arguments, never constants, so trees of one structure share programs.

    Args:
        tree: the first argument of each function.
        quickly: whether to favor a short compilation over the fastest code.
    """

    def __init__(self, tree: PyTree, quickly: bool = True) -> None:
        self.tree = tree
        self._quickly = quickly
        self._programs: dict[Any, Any] = {}
        # It is kept because another thread would not inherit it.
        self._device = jax.default_device.value

        leaves, self._structure = jax.tree.flatten(tree)
        self._constants = tuple(None if _is_argument(leaf) else leaf for leaf in leaves)
        with in_float64():
            arguments = [_as_float64(leaf) for leaf in leaves if _is_argument(leaf)]
            self._arrays = jax.device_put(arguments)

    def __call__(self, function: Callable[..., Any], *args: PyTree) -> Any:
        """`function(tree, *args)`, as NumPy arrays."""
        return jax.tree.map(np.asarray, self.device(function, *args))

    def device(self, function: Callable[..., Any], *args: PyTree) -> PyTree:
        """`function(tree, *args)`, left on the device."""
        with jax.default_device(self._device), in_float64():
            return self.program(function)(*args)

    def program(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` with the tree as its first argument, to be called within `in_float64`."""
        if function not in self._programs:
            shapes = tuple(array.shape for array in self._arrays)
            shared_program = kept_program(shapes, function, *self._recipe())
            self._programs[function] = partial(shared_program, self._arrays)
        return self._programs[function]

    def afresh(self, function: Callable[..., Any]) -> None:
        """Trace `function` anew for this tree alone, as code that may read globals needs."""
        own_program = program(function, *self._recipe())
        self._programs[function] = partial(own_program, self._arrays)

    def fingerprint(self, function: Callable[..., Any], *args: PyTree) -> str:
        """A digest of what `function` computes, with whatever it reads besides its arguments."""
        own_program = program(function, *self._recipe())
        with in_float64():
            text = own_program.lower(self._arrays, *args).as_text()
        return hashlib.sha256(text.encode()).hexdigest()

    def _recipe(self) -> tuple[Any, tuple[Any, ...], Options]:
        """What a program is made from, besides its function."""
        options = quick_options(on_cpu()) if self._quickly else ()
        return self._structure, self._constants, options
