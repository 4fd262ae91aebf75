"""`compare`: fits of the same rows, by leave-one-out cross-validation."""

from collections.abc import Mapping

import numpy as np

from ..inference._fit import aligned
from ..likelihoods._positive import Tweedie
from ._fit import LinearFit
from .direct._loo import LeaveOneOut


class Comparison(dict[str, np.ndarray]):
    """Columns, which print as a table."""

    def __repr__(self) -> str:
        names, *numbers = self.values()
        rows = [
            [name, *(f"{v:.2f}" for v in row)] for name, *row in zip(names, *numbers, strict=True)
        ]
        return "\n".join(aligned([list(self), *rows], 15))


def compare(fits: Mapping[str, LinearFit]) -> dict[str, np.ndarray]:
    """Rank name → fit, for fits of the same rows by `fit` or `regress`, by their `loo()`.

    The result is a dict of columns that prints as a table, with the best fit first: `model`,
    `elpd`, `se`, the `difference` from the best, and `difference_se`. A difference within about
    two of its errors is no reason to prefer a model.

    ```python
    import numpy as np
    import hsgp_jax as hs

    x = np.linspace(0, 10, 200)
    y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
    kernels = {"smooth": hs.Matern52(), "rough": hs.Matern12()}
    print(hs.compare({name: hs.fit(kernel, x, y) for name, kernel in kernels.items()}))
    ```
    """
    given = fits.values() if isinstance(fits, Mapping) else ()
    if not given or not all(isinstance(fit, LinearFit) for fit in given):
        raise TypeError('compare takes a dict of fits by hs.fit or hs.regress: {"name": fit, ...}.')
    (first, data), *others = ((name, fit._fitted()) for name, fit in fits.items())
    for name, other in others:
        if not data.has_responses_of(other):
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different rows or responses "
                f"({len(data.y):,} and {len(other.y):,} rows), so their densities cannot be "
                "compared. Fit both to the same responses, trials and weights, in the same order, "
                "units and transformation."
            )
    known = {name: fit._family for name, fit in fits.items() if fit._family._link}
    atoms = {
        name: 2 * f._discrete or int(f is Tweedie and not data.y.all()) for name, f in known.items()
    }
    if len(set(atoms.values())) > 1:
        most, least = (pick(atoms, key=atoms.__getitem__) for pick in (max, min))
        raise ValueError(
            f"{most!r} gives each {'count' if atoms[most] > 1 else 'zero'} a probability, but "
            f"{least!r} gives it a density, which can be as high as it likes. Compare only "
            "likelihoods for counts with each other, or only continuous ones."
        )
    ranked = sorted(
        ((str(name), fit.loo()) for name, fit in fits.items()), key=lambda pair: -pair[1].elpd
    )
    gaps = [LeaveOneOut.of(loo.pointwise - ranked[0][1].pointwise) for _, loo in ranked]
    return Comparison(
        model=np.array([name for name, _ in ranked]),
        elpd=np.array([loo.elpd for _, loo in ranked]),
        se=np.array([loo.se for _, loo in ranked]),
        difference=np.array([gap.elpd for gap in gaps]),
        difference_se=np.array([gap.se for gap in gaps]),
    )
