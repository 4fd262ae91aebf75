"""Open a saved fit of any kind."""

import os
from dataclasses import replace
from typing import Any

from ..inference._compile import precise
from ..inference._fit import Fit
from ..inference._model import Model, Problem
from ..inference._model_fit import ModelFit
from ._store import read


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Any:
    """Read a fit that `Fit.save` wrote, in this or any earlier release. No code in the file is run.

    The fit of a `Model` of your own opens without it; pass `model` to get `log_likelihood` and
    `to_arviz` back.
    """
    fit = read(path)
    if not isinstance(fit, Fit):
        raise ValueError(f"{path} is damaged: it holds no fit. Restore it from a copy, or refit.")
    if model is None:
        return fit
    if type(fit) is not ModelFit:
        raise ValueError(
            f"model= is for fits from hs.fit_model, but {path} holds a {type(fit).__name__}."
        )
    with precise():
        latent = Problem.of(model).latent
    if (latent.names, latent.shapes) != (fit._latent.names, fit._latent.shapes):
        raise ValueError(
            f"model must have the weights of the saved fit: {fit._latent.names} of shapes "
            f"{fit._latent.shapes}."
        )
    return replace(fit, _model=model, _latent=latent)
