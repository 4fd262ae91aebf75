"""The layer's value and gradient in float32, by every strategy that could win on an accelerator."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.contrib.hsgp.laplacian import eigenfunctions
from numpyro.contrib.hsgp.spectral_densities import diag_spectral_density_matern

import hsgp_jax as hs
from hsgp_jax.bases import _patches, _strategy
from hsgp_jax.bases._blocks import Cut
from hsgp_jax.gp._points import Points, Tables, TermTables

from .._tools import Row, race, relative_error
from ..layer import C, gradient, layer
from ._layer_reference import Problem, problem
from ._workers import Job, Measure, Program, failure, require_accelerator, run

_SECONDS = 150
# The functions on each axis, by the number of inputs.
_FUNCTIONS = {1: 256, 2: 128, 3: 32}
# Of the loss and of each gradient, as a share of its largest entry.
_TOLERANCE = 1e-3
# NumPyro's Φ is made on the device, where it may take 14 GB. Ours is made on the host, slowly.
_NUMPYRO_ENTRIES = 3.5e9
_STORED_ENTRIES = 2**26
# Beyond this the host takes too long to sort the rows, and the device to scatter whole patches.
_PATCH_ROWS = 10**7
# The error that the layer allows its own transforms in float32.
_TRANSFORM_ERROR = 3e-6
_CELL_TERMS = 8
_CELL_ROWS = 32

_FLOOR = "a copy of x and y"
_NUMPYRO = "NumPyro's stored Φ"


class _Method(NamedTuple):
    name: str
    ready: Callable[[], tuple[Program, Any]]  # with its arguments; called when it is its turn


def _numpyro(dims: int, m: int, params: Any, phi: jax.Array) -> jax.Array:
    alpha, rho, beta = params
    # NumPyro's alpha is a variance.
    density = diag_spectral_density_matern(1.5, alpha**2, rho, [C] * dims, [m] * dims, dims)
    return jnp.matmul(phi, jnp.sqrt(density) * beta, precision="highest")


def _transforms(gp: hs.HSGP, x: np.ndarray, layout: str) -> Iterator[tuple[str, _strategy.Plan]]:
    """The plans that the layer takes on a CPU, which it would not choose on an accelerator."""
    n, dims = x.shape
    if dims > 1 and n > _PATCH_ROWS:
        return
    waves = gp._expansion.axes(0)
    phases = [wave.phase(column) for wave, column in zip(waves, x.T, strict=True)]
    if layout == "grid":
        yield "grid", _strategy._transform(waves, phases, "grid", 1, 1, None)
        return
    if n <= _PATCH_ROWS:
        cuts = tuple(
            Cut.of(wave, *_patches._reach(wave, phase), _CELL_TERMS, _TRANSFORM_ERROR)
            for wave, phase in zip(waves, phases, strict=True)
        )
        cells = _patches.PatchLayout(0.0, _CELL_ROWS, cuts)
        yield "sorted into cells", _patches.Patches.build(waves, phases, cells)
    # Rows that serve two sets of weights are never sorted.
    yield "gather and scatter", _strategy._transform(waves, phases, "scattered", 1, 2, None)


def _inputs(gp: hs.HSGP, x: np.ndarray, layout: str) -> Iterator[tuple[str, Any]]:
    """What the layer is called on, for each of our methods. The default comes first."""
    points = gp.prepare(x)
    yield f"default: {points.strategy}", points
    yield "default, raw x", x.astype(np.float32)
    if len(x) * gp.beta.size <= _STORED_ENTRIES:
        yield "dense", gp.prepare(x, "dense")
    for name, plan in _transforms(gp, x, layout):
        tables = Tables((TermTables(plan, None, None),), (None,))
        yield name, Points._of(tables, (), gp._expansion, (len(x),))


def _compiled_now(name: str, function: Callable[..., Any], *arguments: Any) -> _Method:
    program = Program.of(function, *arguments)
    return _Method(name, lambda: (program, arguments))


def _stored_by_numpyro(case: Problem, m: int) -> tuple[Program, Any]:
    """Compiled only in its turn, because tuning its kernels takes as much memory as Φ does."""
    dims = case.x.shape[1]
    phi = jax.jit(partial(eigenfunctions, ell=[C] * dims, m=[m] * dims))(case.x)
    arguments = case.params, phi, case.y
    return Program.of(gradient(partial(_numpyro, dims, m)), *arguments), arguments


def _methods(case: Problem, layout: str, m: int) -> Iterator[_Method]:
    n, dims = case.x.shape
    rows = case.x.astype(np.float32), case.y
    yield _compiled_now(_FLOOR, partial(jax.tree.map, jnp.copy), rows)
    if n * m**dims <= _NUMPYRO_ENTRIES:
        yield _Method(_NUMPYRO, partial(_stored_by_numpyro, case, m))
    gp = hs.HSGP(hs.Matern32(), [[-1] * dims, [1] * dims], m=m, c=C)
    for name, inputs in _inputs(gp, case.x, layout):
        yield _compiled_now(name, gradient(layer(gp)), case.params, inputs, case.y)


def _check_and_time(method: _Method, answer: Any) -> Row:
    program, arguments = method.ready()
    call = partial(program.call, *jax.device_put(arguments))
    result = jax.block_until_ready(call())
    cells: Row = {}
    if method.name != _FLOOR:
        cells["error"] = relative_error(result, answer)
        if not cells["error"] <= _TOLERANCE:
            return cells | {"fault": "it is not float64's answer"}
    return {"ms": 1e3 * race({"": call}, 0.15)[""]} | cells | program.cells


def _compile(layout: str, n: int, dims: int, m: int) -> Measure:
    case = problem(layout, n, dims, m)
    methods = list(_methods(case, layout, m))

    def measure(_: Sequence[Row]) -> Iterator[Row]:
        times: dict[str, float] = {}
        for method in methods:
            try:
                row = _check_and_time(method, case.answer)
            except jax.errors.JaxRuntimeError as error:
                row = failure(error)
            timing = {}
            if "ms" in row:
                times[method.name] = timing["ms"] = row["ms"]
                if _FLOOR in times:
                    timing["over the floor"] = row["ms"] / times[_FLOOR]
                if _NUMPYRO in times:
                    timing["NumPyro over it"] = times[_NUMPYRO] / row["ms"]
            yield {"method": method.name} | timing | row

    return measure


def gpu_layer(quick: bool) -> Iterator[Row]:
    """A squared error and its gradient in (α, ρ, β), for a Matérn 3/2 kernel."""
    require_accelerator(quick)
    if quick:
        cases = [("grid", 20_000, 1, 64), ("scattered", 20_000, 1, 64)]
        cases += [("scattered", 20_000, 2, 16), ("scattered", 20_000, 3, 6)]
    else:
        cases = [("grid", 10**7, 1, _FUNCTIONS[1])]
        for n in (10**5, 10**6, 10**7, 10**8):
            cases += [("scattered", n, dims, m) for dims, m in _FUNCTIONS.items()]
    jobs = []
    for layout, n, dims, m in cases:
        labels = {"points": layout, "rows": n, "m": "×".join([str(m)] * dims)}
        jobs.append(Job(labels, partial(_compile, layout, n, dims, m)))
    yield from run(jobs, _SECONDS)
