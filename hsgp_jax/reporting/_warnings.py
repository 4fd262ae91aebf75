"""The categories of this package's warnings, and the one function that issues them."""

import inspect
import warnings
from pathlib import Path

import equinox as eqx


class HSGPWarning(UserWarning):
    """The base class of every warning that this package issues.

    Example:
        import warnings

        x = np.linspace(0, 10, 50)
        with warnings.catch_warnings(action="error", category=hs.HSGPWarning):
            fit = hs.fit(hs.Matern52(), x, np.random.default_rng(0).normal(np.sin(x), 0.3))
    """


class DataWarning(HSGPWarning):
    """Some input looks mistaken, or was dropped, set aside or read in one of several ways."""


class BasisWarning(HSGPWarning):
    """The basis, its domain or the precision of its numbers is too small for the function."""


class ConvergenceWarning(HSGPWarning):
    """A search, a linear solve or a Markov chain stopped before it had converged."""


class ApproximationWarning(HSGPWarning):
    """The method of inference may be inaccurate for this posterior."""


class ModelWarning(HSGPWarning):
    """The model or its priors do not suit the data, or the data cannot determine the model."""


class SlowFitWarning(HSGPWarning):
    """The fit will take minutes."""


class SavingWarning(HSGPWarning):
    """A saved fit does not keep everything that the fit had."""


def warn(warning: HSGPWarning) -> None:
    """Issue a warning, attributed to the first line outside this package."""
    package = Path(__file__).parents[1]
    # Equinox wraps every method of a module.
    equinox = Path(eqx.__file__).parent
    inside = (str(package), str(equinox))

    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)
