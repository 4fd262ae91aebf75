"""`compare`: rank fits of the same rows by leave-one-out cross-validation."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from ..inference._fit import aligned
from ..likelihoods._family import Family
from ..likelihoods._positive import Tweedie
from ._fit import LinearFit
from .direct._loo import LeaveOneOut


class Comparison(dict[str, np.ndarray]):
    """A dict of columns that prints as a table. The first column holds names."""

    def __repr__(self) -> str:
        table = [list(self)]
        for name, *numbers in zip(*self.values(), strict=True):
            table.append([name, *(f"{number:.2f}" for number in numbers)])
        return "\n".join(aligned(table, 15))


class _PointMasses(IntEnum):
    """Which responses a likelihood gives a probability. The rest have a density."""

    NONE = 0
    ZEROS = 1
    ALL = 2


def compare(fits: Mapping[str, LinearFit]) -> dict[str, np.ndarray]:
    """Rank fits of the same rows by their `loo()`, the log density of each row given the others.

    A difference within about two of its standard errors is no reason to prefer a model.

    Args:
        fits: name → a result of `fit` or `regress`.

    Returns:
        A dict of columns that prints as a table, with a row for each fit and the best first:
        `model`, `elpd`, its standard error `se`, the `difference` from the best, and
        `difference_se`.

    Raises:
        TypeError: if `fits` is not a dict of such results.
        ValueError: if they were fitted to different responses, or if one gives a probability to a
            response that another gives a density.

    Example:
        x = np.linspace(0, 10, 200)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
        smooth = hs.fit(hs.Matern52(), x, y)
        rough = hs.fit(hs.Matern12(), x, y)
        print(hs.compare({"smooth": smooth, "rough": rough}))
    """
    given = fits.values() if isinstance(fits, Mapping) else ()
    if not given or not all(isinstance(fit, LinearFit) for fit in given):
        raise TypeError('compare takes a dict of fits by hs.fit or hs.regress: {"name": fit, ...}.')
    _require_same_responses(fits)
    _require_same_point_masses(fits)

    results = {name: fit.loo() for name, fit in fits.items()}
    names = sorted(results, key=lambda name: -results[name].elpd)
    ranked = [results[name] for name in names]
    differences = [LeaveOneOut.of(loo.pointwise - ranked[0].pointwise) for loo in ranked]

    return Comparison(
        model=np.array([str(name) for name in names]),
        elpd=np.array([loo.elpd for loo in ranked]),
        se=np.array([loo.se for loo in ranked]),
        difference=np.array([difference.elpd for difference in differences]),
        difference_se=np.array([difference.se for difference in differences]),
    )


def _require_same_responses(fits: Mapping[str, LinearFit]) -> None:
    first_name, *other_names = fits
    first = fits[first_name]._fitted()
    for name in other_names:
        other = fits[name]._fitted()
        if not first.has_responses_of(other):
            raise ValueError(
                f"{first_name!r} and {name!r} were fitted to different rows or responses "
                f"({len(first.y):,} and {len(other.y):,} rows), so their densities cannot be "
                "compared. Fit both to the same responses, trials and weights, in the same order, "
                "units and transformation."
            )


def _point_masses(family: type[Family], y: np.ndarray) -> _PointMasses:
    if family._discrete:
        return _PointMasses.ALL
    if family is Tweedie and not y.all():
        return _PointMasses.ZEROS
    return _PointMasses.NONE


def _require_same_point_masses(fits: Mapping[str, LinearFit]) -> None:
    masses = {}
    for name, fit in fits.items():
        # A user's own likelihood has no link, and nothing is known of its point masses.
        if fit._family._link:
            masses[name] = _point_masses(fit._family, fit._fitted().y)
    if len(set(masses.values())) <= 1:
        return

    most = max(masses, key=lambda name: masses[name])
    least = min(masses, key=lambda name: masses[name])
    response = "count" if masses[most] is _PointMasses.ALL else "zero"
    raise ValueError(
        f"{most!r} gives each {response} a probability, but "
        f"{least!r} gives it a density, which can be as high as it likes. Compare only "
        "likelihoods for counts with each other, or only continuous ones."
    )
