"""The saved file: a zip archive of one JSON document and NumPy arrays, with no pickle."""

import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..inference._compile import precise
from ._codec import Encoder, UnknownKernel, decode
from ._format1 import migrate

FORMAT, VERSION = "hsgp-jax fit", 1.5
_HEADER = "fit.json"


def write(fit: Any, path: str | os.PathLike[str]) -> None:
    target, encoder = Path(path).resolve(), Encoder()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    header = json.dumps(
        {"format": FORMAT, "version": VERSION, "fit": encoder(fit, "fit")}, allow_nan=False
    )
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, header, zipfile.ZIP_DEFLATED)
                for name, array in encoder.arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


class _Newer(ValueError):
    pass


def read(path: str | os.PathLike[str]) -> Any:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                header = (
                    json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
                )
                if isinstance(header, dict) and header.get("format") == FORMAT:
                    return _contents(header, archive, path)
        except (_Newer, UnknownKernel):
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            AttributeError,
            KeyError,
            TypeError,
            ValueError,
            RecursionError,
            NotImplementedError,
        ) as error:
            if zipped:
                raise ValueError(
                    f"{path} is truncated or damaged ({error}). Restore it from a copy, or refit."
                ) from error
    raise ValueError(f"{path} is not a fit saved by hsgp-jax. hs.load reads what fit.save writes.")


def _contents(header: dict[str, Any], archive: zipfile.ZipFile, path: Any) -> Any:
    if header["version"] > VERSION:
        raise _Newer(
            f"{path} has format version {header['version']}, but this release reads up to "
            f"{VERSION}. Upgrade hsgp-jax."
        )
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(
                    member, allow_pickle=False
                )
    with precise():
        return decode(header["fit"], arrays, migrate if header["version"] == 1 else None)
