"""Run by test_devices.py: AXIS_TYPE DEVICES [PORT PROCESS]."""

import json
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np

import hsgp_jax as hs
from hsgp_jax.likelihoods._family import family_named
from hsgp_jax.regression._streams import from_shards
from hsgp_jax.regression.model._observed import Extras

ROWS = 1_200_000


def largest_message(compiled):
    collectives = r"= (.*?) (?:all-\w+|collective-permute|reduce-scatter)[\w-]*\("
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(collectives, compiled.as_text())))
    return max([math.prod(map(int, filter(None, s.split(",")))) for s in shapes], default=0)


def pure_fits(place, rng):
    """With the largest message that each sends."""
    x, group = rng.uniform(size=40_000), rng.integers(0, 2, 40_000)
    counts = rng.poisson(np.exp(np.sin(9 * x + group)))
    x, group, counts = place(x), place(group), place(np.where(x < 0.01, np.nan, counts))
    gp, grouped = (hs.HSGP(hs.Matern52(1, 0.3), [0, 1], m=20, c=3, groups=g) for g in (None, 2))

    def fitted(x, group, counts):
        fit = hs.fit_map(grouped, x, counts, hs.likelihoods.Gaussian(), group=group)
        return fit.converged, fit.gp.kernel.rho, fit.likelihood.sigma, fit.std(0.5, 1)

    def slope(x, group, counts):
        def evidence(gp):
            return hs.condition(gp, x, counts, hs.likelihoods.Poisson()).log_marginal_likelihood

        return jax.tree.leaves(jax.grad(evidence)(gp).kernel)

    for function in (fitted, slope):
        compiled = jax.jit(function).lower(x, group, counts).compile()
        yield list(map(float, compiled(x, group, counts))), largest_message(compiled)


def counts_fit(place, rng):
    x = rng.uniform(size=40_000)
    y = rng.poisson(np.exp(np.sin(9 * x)))
    gp = hs.HSGP(hs.Matern52(1, 0.3), [0, 1], m=48, c=5)
    fit = hs.fit(gp, place(x), place(y), "poisson")
    prediction = fit.predict([0.2, 0.5])
    return [fit.params["alpha"], fit.params["rho"], *prediction.mean, *prediction.std]


def by_hand(step, gp, x, y):
    """`step`, under shard_map wherever the rows are sharded."""
    if not isinstance(x, jax.Array):
        return step(gp, x, y)
    mesh, rows = x.sharding.mesh, jax.P("rows")
    specs = {"in_specs": (jax.P(), rows, rows), "out_specs": jax.P()}
    # The gradient in what is replicated comes summed over the devices.
    total = jax.jit(jax.shard_map(step, mesh=mesh, **specs))(gp, x, y)
    return jax.tree.map(lambda a: np.asarray(a) / mesh.size, total)


def results(place):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=ROWS)
    x, y = place(x), place(np.sin(9 * x) + rng.normal(size=ROWS))
    gp = hs.HSGP(hs.Matern52(1, 0.3), [0, 1], m=48, c=5)
    step = jax.jit(jax.grad(lambda gp, x, y: jnp.mean((gp(x) - y) ** 2)))
    plane = hs.HSGP(hs.Matern52(1, 0.3), [[0, 0], [1, 1]], m=(6, 3), c=1.5)
    pairs = place(rng.uniform(size=(ROWS, 2)))
    points, gradients, sizes = plane.prepare(pairs, "scattered"), [], []
    for layer, inputs in ((gp, gp.prepare(x)), (gp, x), (plane, points)):
        compiled = step.lower(layer, inputs, y).compile()
        gradients.append(np.asarray(compiled(layer, inputs, y).beta).tolist())
        sizes.append(largest_message(compiled))
    gradients.append(np.asarray(by_hand(step, plane, pairs, y).beta).tolist())
    fit = hs.fit(gp, x, y)
    summary = [fit.params[name] for name in ("alpha", "rho", "sigma")]
    pure, messages = zip(*pure_fits(place, rng), strict=True)
    return {
        "gradients": gradients,
        "fit": summary + fit.predict([0.2, 0.5]).mean.tolist(),
        "largest message": max(sizes),
        "pure": sum(pure, []),
        "pure message": max(messages),
        "counts": counts_fit(place, rng),
    }


if __name__ == "__main__":
    axis_type, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    mesh = jax.make_mesh(
        (jax.device_count(),), ("rows",), (getattr(jax.sharding.AxisType, axis_type),)
    )
    sharding = jax.NamedSharding(mesh, jax.P("rows"))

    def place(array):
        own = np.split(array.astype(np.float32), jax.process_count())[jax.process_index()]
        return jax.make_array_from_process_local_data(sharding, own)

    # As the iterative solver gets them, each row once and with its own response.
    rows = np.arange(4000.0)
    held = from_shards(
        hs.Matern32(), place(rows), place(-rows), Extras(), family_named("gaussian")
    ).gathered()
    assert np.array_equal(held.rows.inputs[0][:, 0], rows) and np.array_equal(held.y, -rows)
    print(json.dumps(results(place)))
