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
from .inference.general._model import FlatModel, Model
from .inference.general._model_fit import ModelFit
from .likelihoods._base import Likelihood
from .regression._kernel_fit import KernelFit
from .saving import _format1, _format2, _format3
from .saving._archive import VERSION, Archive, Document
from .saving._kernels import UnknownKernel
from .saving._likelihoods import UnknownLikelihood, read_likelihood
from .saving._priors import PriorReader

# By the "type" of a document.
_FIT_CLASSES: dict[str, type[Fit]] = {
    "fit": KernelFit,
    "regress": FormulaFit,
    "fit_model": ModelFit,
    "estimate_rt": RtFit,
    "estimate_rt_by_region": RegionalRtFit,
    "nowcast": NowcastFit,
    "nowcast_in_parts": NowcastInParts,
}
# How every zip archive begins, even one that was cut short.
_ZIP_SIGNATURE = b"PK"


class _UnknownVersion(ValueError):
    """The file is sound, but this release cannot read its format."""


def _require_known_version(version: int, name: str) -> None:
    if version > VERSION:
        raise _UnknownVersion(
            f"{name} has format version {version}, but this release reads up to {VERSION}. "
            "Upgrade hsgp-jax."
        )
    if version not in range(1, VERSION + 1):
        raise _UnknownVersion(
            f"{name} has format version {version}, which no release wrote. Load it with the code "
            "that saved it, or refit."
        )


def _current_document(archive: Archive, header: dict[str, Any]) -> Document:
    """Return the fit's document, migrated one version at a time to the present one."""
    version = header["version"]
    if version == 1:
        document = _format1.migrate(header["fit"], archive)
    else:
        document = archive.document(header["fit"])

    if version <= 2:
        document = _format2.migrate(document)
    if version <= 3:
        document = _format3.migrate(document)
    return document


def _read_fit(file: IO[bytes], likelihood: Likelihood | type[Likelihood] | None) -> Fit | None:
    """Return the fit in a file, or None if that is an archive of something else."""
    archive = Archive(file)
    header = archive.header()
    if header is None:
        return None

    _require_known_version(header["version"], file.name)
    document = _current_document(archive, header)

    # One of our likelihoods is saved as its name, and a user's own as a dict.
    saved_likelihood = document.get("likelihood")
    if isinstance(saved_likelihood, dict):
        saved_likelihood["instance"] = read_likelihood(saved_likelihood, likelihood)

    fit_class = _FIT_CLASSES[document["type"]]
    with in_float64():
        return fit_class._restored(document, PriorReader(archive.bytes))


def _with_model(fit: Fit, model: Model, path: str | os.PathLike[str]) -> ModelFit:
    """Return a loaded fit with the user's model put back, if that has the same weights."""
    if type(fit) is not ModelFit:
        raise ValueError(
            f"model= is for fits from hs.fit_model, but {path} holds a {type(fit).__name__}."
        )

    with in_float64():
        latent = FlatModel.of(model).latent

    saved = fit._latent
    if latent.names != saved.names or latent.shapes != saved.shapes:
        raise ValueError(
            f"model must have the weights of the saved fit: {saved.names} of shapes {saved.shapes}."
        )
    return replace(fit, _model=model, _latent=latent)


def load(
    path: str | os.PathLike[str],
    *,
    model: Model | None = None,
    likelihood: Likelihood | type[Likelihood] | None = None,
) -> Any:
    """Read a fit that `Fit.save` wrote, in this or any earlier release. No code in the file is run.

    Args:
        path: the file.
        model: for a fit from `fit_model`, your `Model`. The fit opens without it, but needs it for
            `log_likelihood` and `to_arviz`.
        likelihood: for a fit with a `Likelihood` of your own, that class or an instance of it.

    Returns:
        The fit, of the class that was saved.

    Raises:
        ValueError: if the file is no saved fit, is damaged, comes from a later release, or needs a
            kernel or likelihood of your own that is not at hand.

    Example:
        import tempfile

        x = np.linspace(0, 10, 200)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
        with tempfile.TemporaryDirectory() as folder:
            hs.fit(hs.Matern52(), x, y).save(f"{folder}/curve.hsgp")
            fit = hs.load(f"{folder}/curve.hsgp")
        mean = fit.predict([2.5]).mean  # (1,)
    """
    with open(path, "rb") as file:
        is_zip = file.read(len(_ZIP_SIGNATURE)) == _ZIP_SIGNATURE
        try:
            fit = _read_fit(file, likelihood)
        except (_UnknownVersion, UnknownKernel, UnknownLikelihood, MemoryError, Warning):
            raise
        except Exception as error:
            # Damage shows as any exception of zipfile, NumPy or NumPyro.
            if is_zip:
                raise ValueError(
                    f"{path} is truncated or damaged ({error}). Restore it from a copy, or refit."
                ) from error
            fit = None

    if fit is None:
        raise ValueError(
            f"{path} is not a fit saved by hsgp-jax. hs.load reads what fit.save writes."
        )
    if model is None:
        return fit
    return _with_model(fit, model, path)
