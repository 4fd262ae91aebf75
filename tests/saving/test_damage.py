"""Copies of our own files, damaged: each gives the same fit or a ValueError, in bounded memory."""

import hashlib
import io
import json
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
from saved_fits import FOLDER

import hsgp_jax as hs

VERSIONS = ["format1", "format2", "format3"]


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(contents, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", compression) as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def edited(path, change):
    """With the document changed, and a digest that is right for it."""
    contents = members(path)
    contents["fit.json"] = text = change(contents["fit.json"])
    if "fit.sha256" in contents:
        contents = {n: own for n, own in contents.items() if "fit." in n or n.encode() in text}
        contents["fit.sha256"] = hashlib.sha256(contents["fit.json"]).hexdigest()
    return zipped(contents)


@pytest.fixture
def load(tmp_path):
    def load(data):
        (tmp_path / "file").write_bytes(data)
        tracemalloc.start()
        try:
            return hs.load(tmp_path / "file")
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 2e7

    hs.load(FOLDER / "format1" / "kernel.fit")
    return load


def damaged(path, rng):
    data, contents = bytearray(path.read_bytes()), members(path)
    # Most of a file is numbers, so half of the damage is aimed at its headers.
    marks = [i for i in range(len(data)) if data[i : i + 2] in (b"PK", b"\x93N")]
    for _ in range(60):
        at = min(
            rng.choice([rng.integers(len(data)), rng.choice(marks) + rng.integers(60)]),
            len(data) - 1,
        )
        n = rng.integers(1, 300)
        yield rng.choice(
            np.array(
                [
                    bytes(data[:at] + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :]),
                    bytes(data[:at] + rng.bytes(n) + data[at + n :]),
                    bytes(data[:at] + data[at + n :]),
                    bytes(data[:at]),
                ],
                object,
            ),
            p=[0.7, 0.1, 0.1, 0.1],
        )
    for _ in range(5):
        a, b = rng.choice(list(contents), 2, replace=False)
        yield zipped({name: own for name, own in contents.items() if name != a})
        # Format 1 has nothing but the CRCs, which a tool that rewrites the archive makes anew.
        if "fit.sha256" in contents:
            yield zipped(contents | {a: contents[b], b: contents[a]})
            yield zipped(contents | {a: contents[a].replace(b"1", b"2", 1)})


@pytest.mark.slow_cases("*-regions")
@pytest.mark.parametrize("name", ["exact", "regions", "custom"])
@pytest.mark.parametrize("version", VERSIONS)
def test_any_damage(version, name, load, rng, tmp_path):
    def saved(fit):
        fit.save(tmp_path / "again")
        return (tmp_path / "again").read_bytes()

    path, refused = FOLDER / version / f"{name}.fit", 0
    whole = saved(hs.load(path))
    for data in damaged(path, rng):
        try:
            fit = load(data)
        except ValueError as error:
            assert "damaged" in str(error) or "not a fit" in str(error)
            refused += 1
        else:
            assert saved(fit) == whole
    assert refused > 30


@pytest.mark.parametrize("version", VERSIONS)
def test_each_refusal_says_why(version, load):
    path = FOLDER / version / "rt.fit"
    contents, header = members(path), bytearray(path.read_bytes())
    header[header.index(b"'<f8'") + 1] ^= 2
    with io.BytesIO() as buffer:
        np.savez(buffer, a=np.ones(3))
        foreign = buffer.getvalue()
    for data, message in (
        (header, "damaged.*CRC"),
        (b"x,y\n", "not a fit"),
        (b"", "not a fit"),
        (foreign, "not a fit"),
        (
            edited(path, lambda text: text.replace(b'"version": ', b'"version": 9')),
            "version 9.*Upgrade",
        ),
        (edited(path, lambda text: text.replace(b'"version": ', b'"version": 1.')), "no release"),
        (edited(path, lambda text: text.replace(b': "dict"', b': "this.s"')), "no kind of table"),
        (zipped(contents | {"unused.npy": bytes(10**8)}, zipfile.ZIP_DEFLATED), "far larger"),
    ):
        with pytest.raises(ValueError, match=message):
            load(data)
    assert "this" not in sys.modules
    with hs.memory_limit(1e-5), pytest.raises(MemoryError, match="The saved fit"):
        hs.load(path)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_huge_prior_is_not_built(version, load):
    def change(text):
        def swap(node):
            return (
                {"numpyro": "LKJCholesky", "arguments": {"dimension": 20_000}}
                if node.get("numpyro")
                else node
            )

        return json.dumps(json.loads(text, object_hook=swap)).encode()

    with pytest.raises(ValueError, match="LKJCholesky prior is far larger"):
        load(edited(FOLDER / version / "custom.fit", change))


def test_loading_runs_no_code(load, tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.save(pickled := io.BytesIO(), np.array([Payload()]), allow_pickle=True)
    contents = members(FOLDER / "format1" / "kernel.fit")
    with pytest.raises(ValueError, match="holds no numbers"):
        load(
            zipped(
                {n: pickled.getvalue() if n.endswith(".npy") else d for n, d in contents.items()}
            )
        )
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_a_guess_at_a_lost_prior_stays_in_the_summary(load, tmp_path):
    def swap(node):
        is_i0 = node.get("numpyro") == "Normal" and node["arguments"]["scale"] == 2
        return {"lost": None} if is_i0 else node

    path = FOLDER / "format1" / "rt.fit"
    with pytest.warns(UserWarning, match="lacks the prior of i0"):
        fit = load(edited(path, lambda text: json.dumps(json.loads(text, object_hook=swap))))
    assert np.allclose(fit.rt()["mean"], hs.load(path).rt()["mean"])
    fit.save(tmp_path / "again")
    assert "lacks the prior of i0" in hs.load(tmp_path / "again").summary()
