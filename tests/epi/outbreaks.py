"""Simulated epidemics and reports."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import integrate

from hsgp_jax import epi

START = pd.Timestamp("2024-01-01")
G = epi.discretize(dist.Gamma(1.397316, 0.384377), 14)
# A log-normal with mean 2 and sd 1.
TWO = dist.LogNormal(0.581575, 0.472381)
DELAY = [epi.discretize(dist.LogNormal(1.621, 0.418), 14), epi.discretize(TWO, 9)]
DAY = np.arange(60)
SMOOTH = np.exp(0.25 * np.cos(DAY / 14))


def estimate(data, **options):
    return epi.estimate_rt(data, G, DELAY, **options)


def table(counts):
    return pd.DataFrame(
        {"date": pd.date_range("2024-01-01", periods=len(counts)), "confirm": counts}
    )


def epidemic(r, seed=0, size=100.0):
    rng, infections = np.random.default_rng(seed), [size] * 14
    for value in np.r_[np.full(30, r[0]), r]:
        infections.append(value * np.dot(infections[:-15:-1], G[1:] / G[1:].sum()))
    mean = np.convolve(infections, np.convolve(*DELAY))[44 : 44 + len(r)]
    return table(
        rng.poisson(rng.gamma(60, mean * np.resize([1.3, 1, 1, 1, 1, 1, 0.7], len(r)) / 60))
    )


def pmf(distribution, max_delay):
    g = np.array(
        [0] + [integrate.quad(distribution.cdf, k, k + 1)[0] for k in range(max_delay + 1)]
    )
    return np.diff(g) / g[-1]


def frame(counts, cumulative=True, step=1, lag=None):
    """From (dates, delays) increments."""
    day, delay = (a.ravel() for a in np.indices(np.shape(counts)))
    day, delay = step * day, (lag or step) * delay
    dates = {
        "reference_date": START + pd.to_timedelta(day, "D"),
        "report_date": START + pd.to_timedelta(day + delay, "D"),
    }
    return pd.DataFrame(
        dates | {"confirm": (np.cumsum(counts, axis=1) if cumulative else np.array(counts)).ravel()}
    )


def day(n):
    return START + pd.Timedelta(days=n)
