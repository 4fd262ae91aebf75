"""`fit_map(HSGP(Matern52(), x), x, y, likelihood)` on R's data sets, in their own units."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import hsgp_jax as hs
from hsgp_jax.likelihoods import Gaussian, Poisson
from references.exact_fit import ExactFit, fit_exactly

from .._tools import Row, agree, clock, compiled, data, noise, race, series
from ..pure import dense_laplace

# The limits on a mean's error, in the exact sds, and on an sd's, as a share of it.
MEAN_LIMIT = 0.25
STD_LIMIT = 0.1


class DataSet(NamedTuple):
    package: str
    name: str
    inputs: tuple[str, ...]
    response: str
    counts: bool = False
    every: int = 1  # of the rows are taken

    def load(self) -> tuple[np.ndarray, np.ndarray]:
        table = data(self.package, self.name)[[*self.inputs, self.response]].dropna()
        values = table.to_numpy(float)[:: self.every]
        return values[:, :-1].squeeze(), values[:, -1]

    @property
    def likelihood(self) -> Gaussian | Poisson:
        return Poisson() if self.counts else Gaussian()


def _series(name: str, counts: bool = False) -> DataSet:
    return DataSet("datasets", name, ("time",), "value", counts)


DATA_SETS = [
    DataSet("datasets", "trees", ("Girth", "Height"), "Volume"),
    _series("AirPassengers"),
    _series("Nile"),
    _series("BJsales"),
    _series("austres"),
    _series("LakeHuron"),
    _series("nottem"),
    _series("sunspot.year"),
    _series("UKgas"),
    DataSet("datasets", "EuStockMarkets", ("rownames",), "DAX", every=3),
    DataSet("datasets", "pressure", ("temperature",), "pressure"),
    DataSet("datasets", "faithful", ("waiting",), "eruptions"),
    DataSet("MASS", "mcycle", ("times",), "accel"),
    DataSet("MASS", "GAGurine", ("Age",), "GAG"),
    DataSet("MASS", "Boston", ("lstat",), "medv"),
    DataSet("carData", "Prestige", ("income",), "prestige"),
    DataSet("ISLR", "Wage", ("age",), "wage", every=2),
    DataSet("ggplot2", "economics", ("rownames",), "pop"),
    DataSet("MASS", "mammals", ("body",), "brain"),
    DataSet("MASS", "topo", ("x", "y"), "z"),
    DataSet("datasets", "airquality", ("Wind", "Temp"), "Ozone"),
    DataSet("datasets", "quakes", ("long", "lat"), "depth"),
    _series("discoveries", True),
    _series("lynx", True),
    _series("USAccDeaths", True),
    DataSet("datasets", "Seatbelts", ("rownames",), "VanKilled", True),
    DataSet("datasets", "quakes", ("mag",), "stations", True),
    DataSet("MASS", "epil", ("base", "age"), "y", True),
]


def places(x: np.ndarray) -> np.ndarray:
    """The rows, and 200 points at random within their range."""
    shape = (200, *x.shape[1:])
    return np.concatenate([x, np.random.default_rng(0).uniform(x.min(0), x.max(0), shape)])


def errors(posterior: hs.Posterior, exact: ExactFit, new: np.ndarray) -> tuple[float, float]:
    """The worst of the means, in the exact sds, and the worst of the sds, as a share."""
    means = np.abs(posterior.mean(new) - exact.mean) / exact.std
    stds = np.abs(posterior.std(new) / exact.std - 1)
    return float(means.max()), float(stds.max())


def _beside_fit(
    x: np.ndarray, y: np.ndarray, likelihood: Gaussian | Poisson
) -> tuple[hs.Posterior, Row]:
    def default() -> hs.Posterior:
        return hs.fit_map(hs.HSGP(hs.Matern52(), x), x, y, likelihood)

    def on_the_host() -> None:
        with warnings.catch_warnings(action="ignore"):
            hs.fit(hs.Matern52(), x, y, type(likelihood).__name__.lower())

    posterior, first = clock(default)
    seconds = race({"fit_map": default, "fit": on_the_host})
    return posterior, {
        "first call, s": first,
        "later, s": seconds["fit_map"],
        "fit, s": seconds["fit"],
    }


def default_fits(quick: bool) -> Iterator[Row]:
    for each in DATA_SETS[:1] if quick else DATA_SETS:
        x, y = each.load()
        posterior, times = _beside_fit(x, y, each.likelihood)
        new = places(x)
        mean_error, std_error = errors(posterior, fit_exactly(x, y, each.counts, new), new)
        row = {"data": each.name, "rows": len(y), "inputs": len(each.inputs), "counts": each.counts}
        row |= {"worst mean, sds": mean_error, "worst sd": std_error} | times
        is_right = posterior.converged and mean_error < MEAN_LIMIT and std_error < STD_LIMIT
        yield row if is_right else row | {"fault": "not the exact GP's answer"}
        jax.clear_caches()


def default_sizes(quick: bool) -> Iterator[Row]:
    """A smooth function of one input, at more rows than a dense GP can take."""
    for n in (1000,) if quick else (10**3, 10**4, 10**5, 10**6):
        x, f = series(n)
        responses = [(Gaussian(), f + 0.3 * noise(n))]
        responses += [(Poisson(), np.random.default_rng(1).poisson(np.exp(f)))] * (not quick)
        for likelihood, y in responses:
            posterior, times = _beside_fit(x, y, likelihood)
            row = {"likelihood": type(likelihood).__name__, "rows": n, "m": posterior.gp.m} | times
            yield row if posterior.converged else row | {"fault": "not converged"}


def default_gradients(quick: bool) -> Iterator[Row]:
    """Of the log marginal likelihood of counts in α and ρ, by Laplace's method, in float64."""
    for n in (100,) if quick else (100, 200, 500, 1000):
        x, f = series(n)
        y = np.random.default_rng(1).poisson(np.exp(1 + f)).astype(float)
        with jax.enable_x64(True):
            gp = hs.HSGP(hs.Matern52(1.0, 0.3), x)

            def ours(kernel: hs.Kernel, x: jax.Array, y: jax.Array, gp: hs.HSGP = gp) -> jax.Array:
                layer = eqx.tree_at(lambda gp: gp.kernel, gp, kernel)
                return hs.condition(layer, x, y, Poisson()).log_marginal_likelihood

            def dense(kernel: hs.Kernel, x: jax.Array, y: jax.Array) -> jax.Array:
                return dense_laplace(kernel(x), y)[0]

            calls = {
                f.__name__: compiled(jax.value_and_grad(f), gp.kernel, x, y)[0]
                for f in (ours, dense)
            }
            agree(calls["ours"](), calls["dense"](), 0.02)
            seconds = race(calls)
        ratio = seconds["dense"] / seconds["ours"]
        yield {
            "rows": n,
            "ours ms": 1e3 * seconds["ours"],
            "dense ms": 1e3 * seconds["dense"],
            "ratio": ratio,
        }
