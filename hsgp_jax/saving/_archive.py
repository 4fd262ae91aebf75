"""The file: a zip archive of one JSON document and the NumPy arrays that it names.

An array's name is a digest of its bytes, and the document's digest is a member too. So equal arrays
are kept once, and any change to a file shows. docs/format.md describes the document.
"""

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

_HEADER_MEMBER = "fit.json"
_DIGEST_MEMBER = "fit.sha256"
# Only format 1 deflates its document, which shrinks by far less than this factor. A member that
# claims more is refused before it can fill the memory.
_MOST_INFLATION = 100
# A member this small is harmless, however well it packs.
_HARMLESS_BYTES = 2**20


def _digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()


def _array_name(data: bytes | memoryview) -> str:
    return _digest(data)[:20] + ".npy"


class _ArchiveWriter:
    """Writes a document into an open archive, each of its arrays as a member of its own."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._written: set[str] = set()
        # By id, each array that was met and its name. Holding the array keeps its id its own.
        self._met: dict[int, tuple[Any, str]] = {}

    def write(self, fit: Document) -> None:
        header = {"format": FORMAT, "version": VERSION, "fit": self._as_json(fit)}
        text = json.dumps(header).encode()
        self._add_member(_HEADER_MEMBER, text)
        self._add_member(_DIGEST_MEMBER, _digest(text))

    def _add_member(self, name: str, data: str | bytes | memoryview) -> None:
        if name not in self._written:
            self._written.add(name)
            # A bare `ZipInfo` has a fixed date, so that equal fits give equal files.
            self._archive.writestr(zipfile.ZipInfo(name), data)

    def _add_array(self, array: Any) -> str:
        """Write an array, unless an equal one was written, and return its member's name."""
        if id(array) not in self._met:
            buffer = io.BytesIO()
            np.lib.format.write_array(buffer, np.asarray(array), version=(1, 0), allow_pickle=False)
            name = _array_name(buffer.getbuffer())
            self._add_member(name, buffer.getbuffer())
            self._met[id(array)] = (array, name)

        _, name = self._met[id(array)]
        return name

    def _as_json(self, node: Document) -> Document:
        """Return a node with the name of a member in place of each array."""
        if isinstance(node, dict):
            return {key: self._as_json(value) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return [self._as_json(item) for item in node]
        if isinstance(node, str | int | None):
            return node

        # JSON has no infinity and no NaN, so those are saved as arrays.
        if isinstance(node, float) and math.isfinite(node):
            return node
        if isinstance(node, float | np.ndarray | np.generic | jax.Array):
            return {"npy": self._add_array(node)}

        raise TypeError(
            f"A {type(node).__name__} cannot be saved; only arrays and plain values can."
        )


def _require_writable(target: Path, path: str | os.PathLike[str]) -> None:
    """Refuse a `target` that a fit should not replace. `path` is how the user named it."""
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if not target.exists():
        return

    if not target.is_file():
        error_class = IsADirectoryError if target.is_dir() else OSError
        raise error_class(f"Cannot save to {path}: that is no regular file. Name one.")

    # Renaming would replace it whatever its mode.
    has_write_bit = target.stat().st_mode & 0o222
    if not has_write_bit or not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot save to {path}: it is read-only. Choose another name.")


def write(fit: Document, path: str | os.PathLike[str]) -> None:
    """Write a fit's document to a file. An interrupted save leaves any old file as it was."""
    target = Path(path).resolve()
    _require_writable(target, path)

    # Not from `tempfile`, whose files only their owner may read.
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                _ArchiveWriter(archive).write(fit)
            file.flush()
            os.fsync(file.fileno())

        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        if error.errno is None:
            raise
        # The message should name the user's path, and not the partial file.
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _inflates_too_far(packed_bytes: int, unpacked_bytes: int) -> bool:
    return unpacked_bytes > _HARMLESS_BYTES + _MOST_INFLATION * packed_bytes


def _parse_array(name: str, data: bytes) -> np.ndarray:
    """Return the array in the bytes of a .npy file.

    `np.load` would allocate whatever shape the header claims, before it finds the data too short.
    """
    stream = io.BytesIO(data)
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} holds no numbers")

    flat = np.frombuffer(data, dtype, offset=stream.tell()).copy()
    return flat.reshape(shape, order="F" if is_fortran else "C")


class Archive:
    """Reads a member only when it is asked for, whole and checked. Damage raises any exception.

    Attributes:
        bytes: the size of all its members, unpacked.
    """

    def __init__(self, file: IO[bytes]) -> None:
        file_bytes = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        members = self._zip.infolist()
        self._members = {member.filename: member for member in members}
        self._arrays: dict[str, np.ndarray] = {}

        packed_bytes = sum(member.compress_size for member in members)
        if len(members) > len(self._members) or packed_bytes > file_bytes:
            raise ValueError("its members overlap")

        self.bytes = sum(member.file_size for member in members)
        if _inflates_too_far(file_bytes, self.bytes) or any(
            _inflates_too_far(member.compress_size, member.file_size) for member in members
        ):
            raise ValueError("a member is far larger than the file")

        has_header = _HEADER_MEMBER in self._members
        self._header_text = self._read(_HEADER_MEMBER) if has_header else b"null"

    def _read(self, name: str) -> bytes:
        size = self._members[name].file_size
        require_memory(self.bytes + size, "The saved fit", "Load it alone.")
        with self._zip.open(name) as member:
            # Reading past the end checks its CRC.
            return member.read(size + 1)

    def _unread_members(self) -> set[str]:
        return set(self._members) - {*self._arrays, _HEADER_MEMBER}

    def header(self) -> dict[str, Any] | None:
        """Return the JSON header, or None for an archive of something else."""
        header = json.loads(self._header_text)
        if isinstance(header, dict) and header.get("format") == FORMAT:
            return header
        return None

    def array(self, name: str, named_by_content: bool) -> np.ndarray:
        """Return the array in a member, whose name is checked if it is `named_by_content`."""
        if name not in self._arrays:
            data = self._read(name)
            if named_by_content and name != _array_name(data):
                raise ValueError(f"{name} is not the array that was saved")
            self._arrays[name] = _parse_array(name, data)
        return self._arrays[name]

    def _with_arrays(self, node: Document) -> Document:
        if isinstance(node, list):
            return tuple(self._with_arrays(item) for item in node)
        if not isinstance(node, dict):
            return node
        if isinstance(node.get("npy"), str):
            return self.array(node["npy"], named_by_content=True)
        return {key: self._with_arrays(value) for key, value in node.items()}

    def document(self, node: Document) -> Document:
        """Return the header's fit, of format 2 or later, with its arrays and tuples for lists."""
        if self._read(_DIGEST_MEMBER).decode() != _digest(self._header_text):
            raise ValueError(f"{_HEADER_MEMBER} is not the document that was saved")

        document = self._with_arrays(node)
        unused = self._unread_members() - {_DIGEST_MEMBER}
        if unused:
            raise ValueError(f"it has a member {min(unused)!r} that is no part of the fit")
        return document

    def check_the_rest(self) -> None:
        """Check the unread members: format 1 left the arrays of a prior that it failed to save."""
        for name in self._unread_members():
            if self._members[name].compress_type != zipfile.ZIP_STORED:
                raise ValueError(f"it has a member {name!r} that is no part of the fit")
            self._read(name)
