"""The layer's value and gradient in (α, ρ, β), against NumPyro's HSGP with Φ precomputed."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.contrib.hsgp.laplacian import eigenfunctions
from numpyro.contrib.hsgp.spectral_densities import diag_spectral_density_matern

import hsgp_jax as hs

from ._tools import Row, agree, clock, compiled, noise, race, series

C = 1.5
_SCAN = 200


def numpyro_phi(x: Any, m: int) -> jax.Array:
    return eigenfunctions(x, ell=C, m=m)


def numpyro_hsgp(params: Any, phi: jax.Array) -> jax.Array:
    alpha, rho, beta = params
    # NumPyro's alpha is a variance.
    density = diag_spectral_density_matern(1.5, alpha**2, rho, C, phi.shape[1], 1)
    return phi @ (jnp.sqrt(density) * beta)


def layer(gp: hs.HSGP) -> Callable[..., jax.Array]:
    return lambda params, points: gp(points, kernel=hs.Matern32(*params[:2]), beta=params[2])


def gradient(function: Callable[..., jax.Array]) -> Callable[..., Any]:
    return jax.value_and_grad(lambda params, x, y: jnp.sum((function(params, x) - y) ** 2))


def in_scan(step: Callable[..., Any]) -> Callable[..., Any]:
    """Gradient descent, so that Python's overhead is shared and no step can be hoisted."""

    def run(params: Any, *args: Any) -> Any:
        def body(params: Any, _: None) -> Any:
            value, slope = step(params, *args)
            return jax.tree.map(lambda p, g: p - 1e-7 * g, params, slope), value

        return jax.lax.scan(body, params, length=_SCAN)

    return run


def problem(n: int, m: int, layout: str) -> tuple[hs.HSGP, Any, np.ndarray, np.ndarray]:
    x, f = series(n, layout.split()[0])
    x = x.astype(np.float32) if "rounded" in layout else x
    return hs.HSGP(hs.Matern32(), x, m=m, c=C), (1.0, 0.2, noise(m, 2)), x, f + 0.3 * noise(n)


def _compare(layout: str, n: int, m: int, dtype: str) -> Row:
    gp, params, x, y = problem(n, m, layout)
    build, _ = compiled(lambda x: numpyro_phi(x, m), x)
    preparing = race({"ours": lambda: gp.prepare(x), "peer": build}, 0.1)
    wrap, steps = (in_scan, _SCAN) if n <= 1000 else (lambda f: f, 1)
    points = gp.prepare(x)
    ours, compile_ours = compiled(wrap(gradient(layer(gp))), params, points, y)
    peer, compile_peer = compiled(wrap(gradient(numpyro_hsgp)), params, build(), y)
    # In float32 NumPyro's own Φ is good to about 1e-4.
    agree(ours(), peer(), 3e-3 if dtype == "float32" else 1e-7)
    times = race({"ours": ours, "peer": peer}, 1.0)
    return {
        "inputs": layout,
        "T": n,
        "m": m,
        "dtype": dtype,
        "strategy": points.strategy,
        "ours ms": 1e3 * times["ours"] / steps,
        "NumPyro ms": 1e3 * times["peer"] / steps,
        "ratio": times["peer"] / times["ours"],
        "prepare ms": 1e3 * preparing["ours"],
        "NumPyro Φ ms": 1e3 * preparing["peer"],
        "compile s": compile_ours,
        "NumPyro compile s": compile_peer,
    }


def gradients(quick: bool) -> Iterator[Row]:
    cases = [
        ("grid", 1_000_003, 250),
        ("grid", 10_007, 2002),
        ("scattered", 1_000_003, 250),
        ("scattered", 100_003, 260),
    ]
    cases += [
        ("grid", 60, 12),
        ("scattered", 100, 20),
        ("scattered", 250, 50),
        ("grid", 500, 100),
        ("grid", 1000, 200),
        ("scattered", 1000, 200),
    ]
    for dtype in ("float32",) if quick else ("float32", "float64"):
        rounded = [("grid rounded", 1_000_003, 250)] * (dtype == "float32")
        with jax.enable_x64(dtype == "float64"):
            for case in [("scattered", 5000, 64), ("grid", 60, 12)] if quick else cases + rounded:
                yield _compare(*case, dtype)


def single_calls(quick: bool) -> Iterator[Row]:
    """Short series outside a compiled loop, where Python's part of a call counts."""
    for n in (100,) if quick else (100, 250, 500):
        gp, params, x, y = problem(n, n // 5, "scattered")
        ours, _ = compiled(gradient(layer(gp)), params, gp.prepare(x), y)
        peer, _ = compiled(gradient(numpyro_hsgp), params, numpyro_phi(x, gp.m), y)
        agree(ours(), peer(), 3e-3)
        times = race({"ours": ours, "peer": peer}, 2.0)
        ratio = times["peer"] / times["ours"]
        yield {
            "T": n,
            "m": gp.m,
            "ours µs": 1e6 * times["ours"],
            "NumPyro µs": 1e6 * times["peer"],
            "ratio": ratio,
        }


def strategies(quick: bool) -> Iterator[Row]:
    """`auto` against each strategy, in float32."""
    sizes = [
        (300, 60),
        (1000, 200),
        (3000, 64),
        (10**4, 16),
        (10**4, 256),
        (10**4, 2000),
        (10**5, 16),
        (10**5, 256),
        (10**6, 64),
    ]
    cases = [(n, m, "one") for n, m in sizes]
    cases += [
        (n, m, use)
        for n, m in ((1000, 64), (30_000, 256))
        for use in ("16 groups", "vmap of 16", "group index")
    ]
    for n, m, use in [(2000, 32, "vmap of 16")] if quick else cases:
        for layout in ("grid",) if quick else ("grid", "scattered"):
            _, params, x, y = problem(n, m, layout)
            grouped = "group" in use
            gp = hs.HSGP(hs.Matern32(), x, m=m, c=C, groups=16 if grouped else None)
            params = (*params[:2], noise(gp.beta.size).reshape(gp.beta.shape))
            index = np.random.default_rng(0).integers(0, 16, n) if use == "group index" else None

            def function(params: Any, data: Any, gp: hs.HSGP = gp) -> jax.Array:
                return gp(data[0], data[1], kernel=hs.Matern32(*params[:2]), beta=params[2]).T

            step = gradient(function)
            y = np.tile(y, (16, 1)) if use == "16 groups" else y
            if use == "vmap of 16":
                params, step = (
                    jax.tree.map(lambda p: np.stack([p] * 16), params),
                    jax.vmap(step, (0, None, None)),
                )
            step, steps = (in_scan(step), _SCAN) if n <= 3000 and use == "one" else (step, 1)
            names = ["dense", "scattered"] + ["grid"] * (layout == "grid")
            hints = {"batch": 16 if use == "vmap of 16" else 1}
            chosen = gp.prepare(x, **hints).strategy
            calls = {
                s: compiled(step, params, (gp.prepare(x, s, **hints), index), y)[0] for s in names
            }
            if chosen not in calls:
                calls[chosen] = compiled(step, params, (gp.prepare(x, **hints), index), y)[0]
            for call in calls.values():
                agree(call(), calls["dense"](), 2e-3)
            times = race(calls, 0.2)
            row = {"inputs": layout, "T": n, "m": m, "use": use, "auto": chosen}
            yield (
                row
                | {"auto / best": times[chosen] / min(times.values())}
                | {f"{s} ms": 1e3 * t / steps for s, t in times.items()}
            )


def scaling(quick: bool) -> Iterator[Row]:
    """Scattered inputs in float32, as T grows at m = 256 and as m grows at T = 10⁵."""
    cases = [("T", 10**k, 256) for k in range(3, 8)] + [("m", 10**5, 4**k) for k in range(2, 8)]
    for axis, n, m in [("T", 1000, 32), ("T", 4000, 32)] if quick else cases:
        gp, params, x, y = problem(n, m, "scattered")
        methods = {"hsgp-jax": (layer(gp), gp.prepare(x))}
        if n * m <= 3e8:
            methods["NumPyro"] = (
                numpyro_hsgp,
                clock(jax.jit(numpyro_phi, static_argnums=1), x, m)[0],
            )
        for name, (function, inputs) in methods.items():
            forward, _ = compiled(function, params, inputs)
            both, seconds = compiled(gradient(function), params, inputs, y)
            times = race({"forward": forward, "gradient": both}, 0.2)
            held = sum(a.nbytes for a in jax.tree.leaves(inputs))
            yield {
                "axis": axis,
                "method": name,
                "T": n,
                "m": m,
                "forward ms": 1e3 * times["forward"],
                "gradient ms": 1e3 * times["gradient"],
                "compile s": seconds,
                "tables MB": held / 1e6,
            }
