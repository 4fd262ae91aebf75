"""`load`: from a file to a fit of any kind."""

import os
from dataclasses import replace
from typing import IO, Any

from .epi.nowcast._fit import NowcastFit
from .epi.nowcast._parts import NowcastInParts
from .epi.rt._fit import RegionalRtFit, RtFit
from .formula._fit import FormulaFit
from .inference._compile import in_float64
from .inference._fit import Fit
from .inference.general._model import Model, Problem
from .inference.general._model_fit import ModelFit
from .likelihoods._base import Likelihood
from .regression._kernel_fit import KernelFit
from .saving import _format1, _format2, _format3
from .saving._archive import VERSION, Archive
from .saving._kernels import UnknownKernel
from .saving._likelihoods import UnknownLikelihood, read_likelihood
from .saving._priors import PriorReader

# By the "type" of a document.
_FITS: dict[str, type[Fit]] = {
    "fit": KernelFit,
    "regress": FormulaFit,
    "fit_model": ModelFit,
    "estimate_rt": RtFit,
    "estimate_rt_by_region": RegionalRtFit,
    "nowcast": NowcastFit,
    "nowcast_in_parts": NowcastInParts,
}


class _OtherVersion(ValueError):
    pass


def _read(file: IO[bytes], likelihood: Likelihood | type[Likelihood] | None) -> Fit | None:
    archive = Archive(file)
    if (header := archive.header()) is None:
        return None
    if header["version"] > VERSION:
        raise _OtherVersion(
            f"{file.name} has format version {header['version']}, but this release reads up to "
            f"{VERSION}. Upgrade hsgp-jax."
        )
    if header["version"] not in range(1, VERSION + 1):
        raise _OtherVersion(
            f"{file.name} has format version {header['version']}, which no release wrote. Load it "
            "with the code that saved it, or refit."
        )
    document = (
        _format1.migrate(header["fit"], archive)
        if header["version"] == 1
        else archive.document(header["fit"])
    )
    document = _format2.migrate(document) if header["version"] <= 2 else document
    document = _format3.migrate(document) if header["version"] <= 3 else document
    if isinstance(saved := document.get("likelihood"), dict):
        saved["instance"] = read_likelihood(saved, likelihood)
    with in_float64():
        return _FITS[document["type"]]._restored(document, PriorReader(archive.bytes))


def load(
    path: str | os.PathLike[str],
    *,
    model: Model | None = None,
    likelihood: Likelihood | type[Likelihood] | None = None,
) -> Any:
    """Read a fit that `Fit.save` wrote, in this or any earlier release. No code in the file is run.

    The fit of a `Model` of your own opens without it; pass `model` to get `log_likelihood` and
    `to_arviz` back. A fit with a `Likelihood` of your own needs that class, as `likelihood`.

    ```python
    import numpy as np
    import hsgp_jax as hs

    x = np.linspace(0, 10, 200)
    y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
    hs.fit(hs.Matern52(), x, y).save("curve.hsgp")
    print(hs.load("curve.hsgp").predict([2.5]).mean)
    ```
    """
    with open(path, "rb") as file:
        zipped = file.read(2) == b"PK"
        fit = None
        try:
            fit = _read(file, likelihood)
        except (_OtherVersion, UnknownKernel, UnknownLikelihood, MemoryError, Warning):
            raise
        # Damage shows as any exception of zipfile, NumPy or NumPyro.
        except Exception as error:
            if zipped:
                raise ValueError(
                    f"{path} is truncated or damaged ({error}). Restore it from a copy, or refit."
                ) from error
    if fit is None:
        raise ValueError(
            f"{path} is not a fit saved by hsgp-jax. hs.load reads what fit.save writes."
        )
    return fit if model is None else _with_model(fit, model, path)


def _with_model(fit: Fit, model: Model, path: str | os.PathLike[str]) -> ModelFit:
    if type(fit) is not ModelFit:
        raise ValueError(
            f"model= is for fits from hs.fit_model, but {path} holds a {type(fit).__name__}."
        )
    with in_float64():
        latent = Problem.of(model).latent
    if (latent.names, latent.shapes) != (fit._latent.names, fit._latent.shapes):
        raise ValueError(
            f"model must have the weights of the saved fit: {fit._latent.names} of shapes "
            f"{fit._latent.shapes}."
        )
    return replace(fit, _model=model, _latent=latent)
