"""The file: a zip archive of one JSON document and the NumPy arrays that it names."""

import hashlib
import io
import json
import math
import os
import secrets
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import jax
import numpy as np

from .._memory import require_memory

# What JSON holds, with NumPy arrays among the leaves.
Document: TypeAlias = Any

FORMAT = "hsgp-jax fit"
VERSION = 4
_HEADER = "fit.json"
_DIGEST = "fit.sha256"
# Only format 1 deflates its document, which shrinks far less than this.
_SMALL = 2**20
_MOST_INFLATION = 100


def _digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()


def _member(array: np.ndarray) -> tuple[str, memoryview]:
    """An array's name and bytes. The name is a digest, so that equal arrays are kept once."""
    buffer = io.BytesIO()
    np.lib.format.write_array(buffer, array, version=(1, 0), allow_pickle=False)
    return _digest(buffer.getbuffer())[:20] + ".npy", buffer.getbuffer()


def _write_members(archive: zipfile.ZipFile, fit: Document) -> None:
    names: dict[int, tuple[Any, str]] = {}
    written = set[str]()

    def plain(node: Document) -> Document:
        if isinstance(node, dict):
            return {key: plain(value) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return list(map(plain, node))
        if isinstance(node, str | int | None) or (isinstance(node, float) and math.isfinite(node)):
            return node
        if not isinstance(node, float | np.ndarray | np.generic | jax.Array):
            raise TypeError(
                f"A {type(node).__name__} cannot be saved; only arrays and plain values can."
            )
        if id(node) not in names:
            name, data = _member(np.asarray(node))
            # Holding the array keeps its id its own.
            names[id(node)] = node, name
            if name not in written:
                written.add(name)
                archive.writestr(zipfile.ZipInfo(name), data)
        return {"npy": names[id(node)][1]}

    header = json.dumps({"format": FORMAT, "version": VERSION, "fit": plain(fit)}).encode()
    archive.writestr(zipfile.ZipInfo(_HEADER), header)
    archive.writestr(zipfile.ZipInfo(_DIGEST), _digest(header))


def write(fit: Document, path: str | os.PathLike[str]) -> None:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else OSError
        raise error(f"Cannot save to {path}: that is no regular file. Name one.")
    # Renaming would replace it whatever its mode.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(f"Cannot save to {path}: it is read-only. Choose another name.")
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                _write_members(archive, fit)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


class Archive:
    """Reads a member only when it is asked for, whole and checked. Damage raises any exception."""

    def __init__(self, file: IO[bytes]) -> None:
        length = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        self._members = {info.filename: info for info in self._zip.infolist()}
        self._arrays: dict[str, np.ndarray] = {}
        sizes = [(info.file_size, info.compress_size) for info in self._zip.infolist()]
        if len(sizes) > len(self._members) or sum(packed for _, packed in sizes) > length:
            raise ValueError("its members overlap")
        self.bytes = sum(size for size, _ in sizes)
        if self.bytes > _SMALL + _MOST_INFLATION * length or any(
            size > _SMALL + _MOST_INFLATION * packed for size, packed in sizes
        ):
            raise ValueError("a member is far larger than the file")
        self._text = self._read(_HEADER) if _HEADER in self._members else b"null"

    def _read(self, name: str) -> bytes:
        """One member's bytes. Reading to the end checks its CRC."""
        require_memory(
            self.bytes + self._members[name].file_size, "The saved fit", "Load it alone."
        )
        with self._zip.open(name) as member:
            return member.read(self._members[name].file_size + 1)

    def header(self) -> dict[str, Any] | None:
        """The JSON header, or None for an archive of something else."""
        header = json.loads(self._text)
        return header if isinstance(header, dict) and header.get("format") == FORMAT else None

    def array(self, name: str, named_by_content: bool) -> np.ndarray:
        if name not in self._arrays:
            stream = io.BytesIO(data := self._read(name))
            if named_by_content and name != _digest(data)[:20] + ".npy":
                raise ValueError(f"{name} is not the array that was saved")
            first = np.lib.format.read_magic(stream) == (1, 0)
            npy = np.lib.format
            read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, fortran, dtype = read(stream)
            if dtype.kind not in "biuf":
                raise ValueError(f"{name} holds no numbers")
            flat = np.frombuffer(data, dtype, offset=stream.tell()).copy()
            self._arrays[name] = flat.reshape(shape, order="F" if fortran else "C")
        return self._arrays[name]

    def document(self, node: Document) -> Document:
        """A node of format 2 with its arrays in place, and tuples for lists."""

        def resolved(node: Document) -> Document:
            if isinstance(node, list):
                return tuple(map(resolved, node))
            if isinstance(node, dict) and isinstance(node.get("npy"), str):
                return self.array(node["npy"], True)
            return {k: resolved(v) for k, v in node.items()} if isinstance(node, dict) else node

        if self._read(_DIGEST).decode() != _digest(self._text):
            raise ValueError(f"{_HEADER} is not the document that was saved")
        document = resolved(node)
        if unused := set(self._members) - {*self._arrays, _HEADER, _DIGEST}:
            raise ValueError(f"it has a member {min(unused)!r} that is no part of the fit")
        return document

    def check_the_rest(self) -> None:
        """Check the unread members: format 1 left the arrays of a prior that it failed to save."""
        for name in set(self._members) - {*self._arrays, _HEADER}:
            if self._members[name].compress_type != zipfile.ZIP_STORED:
                raise ValueError(f"it has a member {name!r} that is no part of the fit")
            self._read(name)
