"""Each message that names a setting is drawn, and then its advice is followed."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import hsgp_jax as hs

X = np.linspace(0, 6, 40)
Y = np.sin(X) + 0.2 * np.random.default_rng(0).normal(size=40)
TABLE = pd.DataFrame({"x": X, "g": np.array(["a", "b"])[np.arange(40) % 2], "y": Y})
KERNEL = hs.SquaredExponential()
GP = hs.HSGP(KERNEL, X, m=24, c=4.0)


class Cases(dict):
    def add(self, name, pattern, failing, *remedies):
        """A pattern of the message, a call that draws it, and one call for each remedy."""
        assert remedies and name not in self
        self[name] = pattern, failing, remedies

    def follow(self, name):
        pattern, failing, remedies = self[name]
        with warnings.catch_warnings(action="error", category=UserWarning):
            with pytest.raises((ValueError, TypeError, MemoryError, UserWarning)) as caught:
                failing()
            assert re.search(pattern, str(caught.value), re.DOTALL), caught.value
            for remedy in remedies:
                remedy()


def within(gigabytes, call):
    def run():
        with hs.memory_limit(gigabytes):
            return call()

    return run


def fitted(*args, **options):
    return lambda: hs.fit(*args, **options)


def regressed(formula, table=TABLE, **options):
    return lambda: hs.regress(formula, table, **options)
