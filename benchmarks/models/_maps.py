"""The maps that large bases are measured on, each with the layer that `fit_map` is given."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import hsgp_jax as hs

from .._tools import Absent, data_file, noise, peer
from ..pure import FAMILIES, responses

KERNELS = {0.5: hs.Matern12, 1.5: hs.Matern32}
# The points at which a map with scattered rows is scored.
_HELD_OUT = 5000


class Map(NamedTuple):
    """Rows to fit, and the truth to score the fitted predictor against."""

    x: np.ndarray
    y: np.ndarray
    new_x: np.ndarray
    truth: np.ndarray  # at `new_x`
    m: tuple[int, ...]
    c: float
    family: str = "gaussian"
    smoothness: float = 1.5  # the Matérn kernel's ν
    is_isotropic: bool = True

    @property
    def kernel(self) -> hs.Kernel:
        rho = 1.0 if self.is_isotropic else np.ones(self.x.shape[1])
        return KERNELS[self.smoothness](1.0, rho)

    @property
    def layer(self) -> hs.HSGP:
        return hs.HSGP(self.kernel, self.x, m=self.m, c=self.c)

    @property
    def likelihood(self) -> Any:
        return FAMILIES[self.family]()

    def rmse(self, mean: Any) -> float:
        return float(np.sqrt(np.mean((np.asarray(mean) - self.truth) ** 2)))


def _cells(sides: tuple[int, ...]) -> np.ndarray:
    return np.indices(sides).reshape(len(sides), -1).T.astype(float)


def counts(sides: tuple[int, ...], m: tuple[int, ...], c: float) -> Map:
    """Poisson counts on a lattice, whose log mean is a Matérn 3/2 field with a ρ of 10 cells."""
    x = _cells(sides)
    finer = [2 * each for each in m]
    field = hs.HSGP(hs.Matern32(1.0, 10.0), x, m=finer, c=1.3 * c, key=jax.random.key(1))
    truth = np.asarray(field(x), float) - 0.5
    return Map(x, responses("poisson", truth), x, truth, m, c, "poisson")


def field(n: int, m: int, c: float) -> Map:
    """A Matérn 3/2 field with σ = 0.3 α, at n scattered points, 100 of them to a ρ²."""
    side = (n / 10**6) ** 0.5
    rng = np.random.default_rng(0)
    x = rng.uniform(0, side, (n, 2))
    new_x = rng.uniform(x.min(), x.max(), (_HELD_OUT, 2))
    truth = hs.HSGP(hs.Matern32(1.0, 0.01), x, m=int(1400 * side), c=1.4, key=jax.random.key(0))
    y = np.asarray(truth(x), float) + 0.3 * noise(n)
    # The truth at new rows has their noise too.
    held_out = np.asarray(truth(new_x), float) + 0.3 * noise(_HELD_OUT, seed=2)
    return Map(x, y, new_x, held_out, (m, m), c)


def satellite() -> Map:
    """MODIS land temperatures, scored under the clouds (Heaton et al. 2019)."""
    path = data_file("satellite_temperatures.csv.gz")
    if path is None:
        raise Absent("the satellite's temperatures are not here")
    table = pd.read_csv(path)
    x = table[["lon", "lat"]].to_numpy()
    is_clouded = (table.seen.isna() & table.truth.notna()).to_numpy()
    truth = table.truth.to_numpy()[is_clouded]
    y = table.seen.to_numpy()
    return Map(x, y, x[is_clouded], truth, (700, 450), 1.5, smoothness=0.5, is_isotropic=False)


def elevations() -> Map:
    """20,000 random cells of the elevation model of the Jacksboro fault that Matplotlib ships."""
    with peer("matplotlib.cbook").get_sample_data("jacksboro_fault_dem.npz") as file:
        heights = file["elevation"].astype(float)
    x = _cells(heights.shape)
    y = heights.ravel()
    order = np.random.default_rng(0).permutation(len(y))
    seen = order[:20_000]
    held_out = order[-_HELD_OUT:]
    return Map(x[seen], y[seen], x[held_out], y[held_out], (300, 350), 1.15)
