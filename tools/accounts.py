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
from hsgp_jax.regression.iterative._system import Basis, System, Whitener

from .compilers import Account, Compiler

Program = tuple[Any, ...]  # a function and its arguments
_WITHIN_A_CHUNK = 128, 1024


class Case(NamedTuple):
    name: str
    rows: int
    build: Callable[[int], Program]
    # Budgets, in bytes for each row and in seconds.
    held: float
    moved: float = math.inf
    seconds: float = math.inf
    # Whether it may scatter.
    scatters: bool = False

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of rows at which it is compiled for a TPU."""
        return self.rows, *(_WITHIN_A_CHUNK if self.moved < math.inf else ())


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


def _solver(n: int) -> Program:
    gp, x = _inputs(n, (300, 200))
    basis, ones = Basis(gp.prepare(x)._tables, gp._expansion), jnp.ones(n)
    blocks = -(-n // 16)
    system = System(
        basis,
        gp.scales(),
        ones,
        Whitener(jnp.zeros((blocks, 64), jnp.int32), jnp.ones((blocks, 64, 16)), n),
    )
    return System.solve, system, ones, jnp.float32(1e-3)


def _cases() -> Iterator[Case]:
    million = 1_000_003
    for name, n, options in (
        ("scattered, m = 250", million, {"m": 250}),
        ("scattered, m = 260", 100_003, {"m": 260}),
        ("grid, m = 250", million, {"m": 250, "grid": True}),
        ("traced, m = 250", million, {"m": 250, "traced": True}),
        ("traced, m = 410", 100_003, {"m": 410, "traced": True}),
    ):
        yield Case(name, n, partial(_layer, **options), 64, 250, 10)
    # A stored Φ would hold 4 bytes for each function.
    yield Case("scattered, m = 5,003", 300_007, partial(_layer, m=5003), 128, 500, 10)
    # Gathers and scatters would move 6,000 to 7,500 bytes a row here.
    yield Case("4 groups, m = 250", million, partial(_layer, m=250, groups=4), 128, 1000, 10)
    yield Case("300 groups, m = 40", 300_007, partial(_layer, m=40, groups=300), 128, 1000, 10)
    for name, traced in (("two inputs", False), ("two inputs, traced", True)):
        plane = partial(_layer, m=(128, 128), traced=traced)
        yield Case(f"{name}, m = 128 × 128", 300_007, plane, 128, 1000, 10)
    yield Case("condition's gradient, Poisson, m = 250", million, _condition, 250)
    # A fit of counts begins with one of Gaussian rows, so it holds every step of those too.
    yield Case("fit_map, Poisson, m = 250", million, _fit, 250)
    # A short series keeps its Φ, which is no larger than two of its m × m matrices once padded.
    yield Case("fit_map, 1,000 series, m = 32", 200_000, partial(_fit, batch=1000), 5000)
    # Its preconditioner holds 272 bytes a row, and scatters to each block's neighbors.
    yield Case("iterative solve, m = 300 × 200", 300_007, _solver, 500, scatters=True)


def cases(words: Sequence[str] = ()) -> list[Case]:
    """With `words`, only those whose names have one of them."""
    return [case for case in _cases() if not words or any(w in case.name for w in words)]


def faults(case: Case, account: Account, moved: float) -> Iterator[str]:
    for what, value, budget in (
        ("bytes held a row", account.held / case.rows, case.held),
        ("bytes moved a row", moved, case.moved),
        ("seconds to compile", account.seconds, case.seconds),
    ):
        if value > budget:
            yield f"{value:,.1f} {what}, above {budget}"
    if account.swaps and not case.scatters:
        yield "a compare-and-swap loop"
    if re.search(r"[<x]f64\b", account.source):
        yield "float64"
    if "callback" in account.source:
        yield "a host callback"


def _moved(compiler: Compiler, case: Case, account: Account) -> float:
    """For each row. The account counts a loop's body once, so what a row adds to that is added."""
    few, more = (compiler.account(*case.build(n)).moved for n in _WITHIN_A_CHUNK)
    return account.moved / case.rows + (more - few) / np.ptp(_WITHIN_A_CHUNK)


def check(compiler: Compiler, case: Case) -> bool:
    account, moved = compiler.account(*case.build(case.rows)), math.nan
    for _ in range(2):
        # Other work on the machine only ever adds to the time.
        if account.seconds > case.seconds:
            jax.clear_caches()
            account = min(account, compiler.account(*case.build(case.rows)))
    if compiler.platform == "tpu" and case.moved < math.inf:
        moved = _moved(compiler, case, account)
    found = list(faults(case, account, moved))
    cells = [case.name, f"{case.rows:,}", f"{account.held / case.rows:,.0f}"]
    cells += ["" if math.isnan(moved) else f"{moved:,.0f}", f"{account.seconds:.1f}"]
    print(
        "|",
        " | ".join([*cells, ", ".join(sorted(account.calls)), "; ".join(found)]),
        "|",
        flush=True,
    )
    return not found


def report(folder: Path, platform: str, words: Sequence[str]) -> bool:
    """Print a table, and say whether every budget holds."""
    with tempfile.TemporaryDirectory() as scratch:
        compiler = Compiler(platform, folder, Path(scratch))
        print(f"\n| {platform} | rows | bytes held a row | moved | compile s | calls | faults |")
        print("| --- " * 7 + "|")
        passed = [check(compiler, case) for case in cases(words)]
    return bool(passed) and all(passed)
