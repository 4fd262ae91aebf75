"""The programs of `make compile-check`, and their budgets."""

import math
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hsgp_jax as hs
from benchmarks.gpu.pretend import pretend
from hsgp_jax.regression.iterative._system import BasisAtRows, WhitenedSystem, Whitener

from .compilers import Account, Compiler, lower_for_tpu

Program = tuple[Any, ...]  # a function and its arguments
_WITHIN_A_CHUNK = 128, 1024
_MEBIBYTE = 2**20
# The most turns of a loop of known length on a GPU, such as one over chunks. Each turn starts its
# kernels anew, and waits for the one before.
_MOST_TURNS = 64
# A TPU's chunks are smaller than a GPU's by at least this factor.
_SMALLER_ON_A_TPU = 16


class Case(NamedTuple):
    name: str
    rows: int
    build: Callable[[int], Program]
    # Budgets. It may hold this many bytes for each row, and this many more for a GPU's chunks.
    held: float
    chunk_bytes: float
    moved: float = math.inf  # bytes for each row
    seconds: float = math.inf
    # Whether it may scatter into places that can repeat.
    scatters: bool = False
    # Those that it is compiled for. Some programs guard only what is particular to a GPU.
    platforms: tuple[str, ...] = ("tpu", "cuda")


def _inputs(n: int, m: Any, grid: bool = False, **options: Any) -> tuple[hs.HSGP, np.ndarray]:
    dims = np.size(m)
    x = np.linspace(-1, 1, n) if grid else np.random.default_rng(0).uniform(-1, 1, (n, dims))
    ends = [[-1] * dims, [1] * dims]
    return hs.HSGP(hs.Matern32(1.0, 0.1), ends, m=m, c=1.5, **options), x.squeeze()


def _layer(n: int, m: Any, grid: bool = False, traced: bool = False, groups: Any = None) -> Program:
    gp, x = _inputs(n, m, grid, groups=groups)
    step = jax.value_and_grad(lambda gp, x, y, group: jnp.sum((gp(x, group) - y) ** 2))
    group = groups and jnp.zeros(n, jnp.int32)
    # So few rows would store Φ, and not show what a chunk of many does.
    strategy = "scattered" if n in _WITHIN_A_CHUNK else "auto"
    return step, gp, jnp.asarray(x) if traced else gp.prepare(x, strategy), jnp.zeros(n), group


def _draws(n: int) -> Program:
    gp, x = _inputs(n, 250)
    draw = jax.vmap(lambda beta, points: gp(points, beta=beta), (0, None))
    return draw, jnp.zeros((100, 250)), gp.prepare(x)


def _condition(n: int) -> Program:
    def evidence(gp: hs.HSGP, x: Any, y: Any) -> jax.Array:
        return hs.condition(gp, x, y, hs.likelihoods.Poisson()).log_marginal_likelihood

    return jax.value_and_grad(evidence), _inputs(n, 250)[0], jnp.zeros(n), jnp.zeros(n)


def _fit(n: int, batch: int | None = None) -> Program:
    fit = partial(
        hs.fit_map, _inputs(n, 32 if batch else 250)[0], likelihood=hs.likelihoods.Poisson()
    )
    rows = jnp.zeros((batch, n // batch) if batch else n)
    return jax.vmap(fit) if batch else fit, rows, rows


def _grouped_fit(n: int) -> Program:
    gp = _inputs(n, 32, groups=1000)[0]

    def fit(x: Any, y: Any, group: Any) -> hs.Posterior:
        return hs.fit_map(gp, x, y, hs.likelihoods.Gaussian(), group=group)

    return fit, jnp.zeros(n), jnp.zeros(n), jnp.zeros(n, jnp.int32)


def _large_fit(n: int) -> Program:
    gp = _inputs(n, (200, 200))[0]
    fit = partial(hs.fit_map, gp, likelihood=hs.likelihoods.Poisson())
    return fit, jnp.zeros((n, 2)), jnp.zeros(n)


def _solver(n: int) -> Program:
    gp, x = _inputs(n, (300, 200))
    basis = BasisAtRows(gp.prepare(x)._tables, gp._expansion)
    ones = jnp.ones(n)
    blocks = -(-n // 16)
    system = WhitenedSystem(
        basis,
        gp.scales(),
        ones,
        Whitener(jnp.zeros((blocks, 64), jnp.int32), jnp.ones((blocks, 64, 16)), n),
    )
    return WhitenedSystem.solve, system, ones, jnp.float32(1e-3)


def _cases() -> Iterator[Case]:
    million = 1_000_003
    layer_chunks = 384 * _MEBIBYTE
    fit_chunks = 1024 * _MEBIBYTE
    for name, n, options in (
        ("scattered, m = 250", million, {"m": 250}),
        ("scattered, m = 260", 100_003, {"m": 260}),
        ("grid, m = 250", million, {"m": 250, "grid": True}),
        ("traced, m = 250", million, {"m": 250, "traced": True}),
        ("traced, m = 410", 100_003, {"m": 410, "traced": True}),
    ):
        yield Case(name, n, partial(_layer, **options), 32, layer_chunks, 250, 10)
    many = partial(_layer, m=250, traced=True)
    yield Case("many rows, m = 250", 10 * million, many, 32, layer_chunks, platforms=("cuda",))
    # A stored Φ would hold 4 bytes for each function.
    yield Case("scattered, m = 5,003", 300_007, partial(_layer, m=5003), 32, layer_chunks, 500, 10)
    # A batch shares one budget, which would otherwise be needed a hundred times.
    yield Case("100 draws, m = 250", 100_003, _draws, 1600, layer_chunks, platforms=("cuda",))
    # Gathers and scatters would move 6,000 to 7,500 bytes a row here.
    for groups, m, n in ((4, 250, million), (300, 40, 300_007)):
        grouped = partial(_layer, m=m, groups=groups)
        yield Case(f"{groups} groups, m = {m}", n, grouped, 48, layer_chunks, 1000, 10)
    for name, traced in (("two inputs", False), ("two inputs, traced", True)):
        plane = partial(_layer, m=(128, 128), traced=traced)
        yield Case(f"{name}, m = 128 × 128", 300_007, plane, 48, layer_chunks, 1000, 10)
    yield Case("condition's gradient, Poisson, m = 250", million, _condition, 100, fit_chunks)
    # A fit of counts begins with one of Gaussian rows, so it holds every step of those too.
    yield Case("fit_map, Poisson, m = 250", 10 * million, _fit, 100, fit_chunks)
    # Each block of rows adds to the sums of its group.
    yield Case(
        "fit_map, 1,000 groups, m = 32",
        million,
        _grouped_fit,
        100,
        fit_chunks,
        scatters=True,
        platforms=("cuda",),
    )
    # A short series keeps its Φ, which is no larger than two of its m × m matrices once padded.
    yield Case("fit_map, 1,000 series, m = 32", 200_000, partial(_fit, batch=1000), 5000, 0)
    yield Case("fit_map, m = 200 × 200", 100_003, _large_fit, 100, fit_chunks, platforms=("cuda",))
    # Its preconditioner holds 272 bytes a row, and scatters to each block's neighbors.
    yield Case("iterative solve, m = 300 × 200", 300_007, _solver, 500, layer_chunks, scatters=True)


def cases(words: Sequence[str] = ()) -> list[Case]:
    """With `words`, only those whose names have one of them."""
    return [case for case in _cases() if not words or any(w in case.name for w in words)]


def faults_of_source(case: Case, source: str) -> Iterator[str]:
    """What the text of a lowered program shows, with no compiler."""
    if re.search(r"[<x]f64\b", source):
        yield "float64"
    if "callback" in source:
        yield "a host callback"
    # A scatter to places that are known to differ, such as an entry of a vector, is a plain write.
    scatters = [line for line in source.splitlines() if '"stablehlo.scatter"' in line]
    if not case.scatters and any("unique_indices = true" not in line for line in scatters):
        yield "a scatter"


def faults(case: Case, platform: str, account: Account, moved: float) -> Iterator[str]:
    on_gpu = platform == "cuda"
    held = case.held * case.rows + (
        case.chunk_bytes if on_gpu else case.chunk_bytes / _SMALLER_ON_A_TPU
    )
    for what, value, budget in (
        ("MB held", account.held / 1e6, held / 1e6),
        ("turns of a loop", account.turns, _MOST_TURNS if on_gpu else math.inf),
        ("bytes moved a row", moved, case.moved),
        ("seconds to compile", account.seconds, case.seconds),
    ):
        if value > budget:
            yield f"{value:,.1f} {what}, above {budget:,.0f}"
    if account.swaps and not case.scatters:
        yield "a compare-and-swap loop"
    yield from faults_of_source(case, account.source)


def _moved(compiler: Compiler, case: Case, account: Account) -> float:
    """For each row. The account counts a loop's body once, so what a row adds to that is added."""
    few, more = (compiler.account(*case.build(n)).moved for n in _WITHIN_A_CHUNK)
    return account.moved / case.rows + (more - few) / np.ptp(_WITHIN_A_CHUNK)


def check(compiler: Compiler, case: Case) -> bool:
    account = compiler.account(*case.build(case.rows))
    moved = math.nan
    for _ in range(2):
        # Other work on the machine only ever adds to the time.
        if account.seconds > case.seconds:
            jax.clear_caches()
            account = min(account, compiler.account(*case.build(case.rows)))
    if compiler.platform == "tpu" and case.moved < math.inf:
        moved = _moved(compiler, case, account)
    found = list(faults(case, compiler.platform, account, moved))
    cells = [case.name, f"{case.rows:,}", f"{account.held / 1e6:,.0f}", f"{account.turns:,}"]
    cells += ["" if math.isnan(moved) else f"{moved:,.0f}", f"{account.seconds:.1f}"]
    _print_row(*cells, ", ".join(sorted(account.calls)), "; ".join(found))
    return not found


def _print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def report(folder: Path, platform: str, words: Sequence[str]) -> bool:
    """Print a table, and say whether every budget holds."""
    with tempfile.TemporaryDirectory() as scratch:
        compiler = Compiler(platform, folder, Path(scratch))
        names = [platform, "rows", "MB held", "turns", "moved", "compile s", "calls", "faults"]
        print()
        _print_row(*names)
        _print_row(*["---"] * len(names))
        chosen = cases(words)
        passed = [check(compiler, case) for case in chosen if platform in case.platforms]
    return bool(chosen) and all(passed)


def report_without_compiler(chosen: Sequence[Case]) -> bool:
    """Print what the programs' text for a TPU shows, and say whether it shows no fault."""
    print(
        "\nNothing was compiled for a TPU, so its memory, traffic and compile time are unknown.\n"
    )
    _print_row("tpu, lowered only", "faults")
    _print_row("---", "---")
    passed = []
    for case in chosen:
        with pretend("tpu"):
            source = lower_for_tpu(*case.build(case.rows))
        found = list(faults_of_source(case, source))
        _print_row(case.name, "; ".join(found))
        passed.append(not found)
    return bool(passed) and all(passed)
