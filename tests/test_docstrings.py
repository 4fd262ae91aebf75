"""Every public `Example:` runs on its own, given only the imports that the API reference names."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_docs import require_imports

import hsgp_jax as hs
from tools import api_reference

EXAMPLES = [
    pytest.param(code, id=entry.name)
    for entry in api_reference.entries()
    for code in api_reference.examples(entry.doc or "")
]


@pytest.mark.slow
@pytest.mark.parametrize("code", EXAMPLES)
def test_the_example_runs(code, tmp_path, monkeypatch):
    require_imports(code)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "test_docstrings", "jax": jax, "jnp": jnp, "np": np, "hs": hs}

    # This also undoes any filter that an example sets.
    with warnings.catch_warnings():
        warnings.simplefilter("error", hs.HSGPWarning)
        exec(compile(code, "<example>", "exec"), names)
