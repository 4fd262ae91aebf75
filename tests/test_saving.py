import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import numpyro.distributions as dist
import pytest
import saved_fits
from numpy.testing import assert_allclose

import hsgp_jax as hs
from hsgp_jax.saving._codec import Encoder, decode
from hsgp_jax.saving._store import VERSION

KEPT = saved_fits.FOLDER / "format1" / "kernel.fit"


@pytest.mark.parametrize(
    "path", sorted(saved_fits.FOLDER.glob("*/*.fit")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_files_of_every_version_open_whole(path):
    expected = json.loads(path.with_name("results.json").read_text())[path.stem]
    found = saved_fits.results(path.stem, hs.load(path))
    assert (found["names"], found["evidence"]) == (expected["names"], expected["evidence"])
    # The tables come from draws, and NumPy does not promise to keep its streams.
    assert_allclose(
        found["values"], expected["values"], rtol=0.02 if path.stem in ("rt", "nowcast") else 1e-7
    )


def test_a_change_of_format_needs_a_new_version():
    assert saved_fits.schema() == json.loads(
        (saved_fits.FOLDER / f"format{VERSION}" / "schema.json").read_text()
    )


@pytest.mark.heavy
def test_a_new_process_needs_only_the_file(tmp_path):
    fit = hs.load(KEPT)
    fit.save(tmp_path / "again")
    code = (
        "import sys, hsgp_jax as hs; f = hs.load(sys.argv[1]); "
        "print(f.predict([2.5]).std.tolist(), list(f.params))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "again"], check=True, capture_output=True, text=True
    )
    assert printed.stdout.strip() == f"{fit.predict([2.5]).std.tolist()} {list(fit.params)}"


def test_priors_keep_their_density():
    priors = [
        dist.Gamma(2.0, 3.0),
        dist.InverseGamma(2.0, 3.0),
        dist.HalfCauchy(2.0),
        dist.Exponential(2.0),
        dist.Beta(2.0, 3.0),
        dist.TruncatedNormal(1.0, 2.0, low=0.1),
        dist.Uniform(0.1, 2.0),
        dist.LogUniform(0.1, 2.0),
        dist.LogNormal(1.0, 2.0).expand([2]),
    ]
    for prior in priors:
        encoder = Encoder()
        copy = decode(json.loads(json.dumps(encoder(prior, "p"))), encoder.arrays)
        assert type(copy) is type(prior)
        assert_allclose(copy.log_prob(0.7), prior.log_prob(0.7))


def test_a_kernel_of_the_users_is_found_among_defined_classes():
    class Mine(hs.Stationary):
        correlation = hs.SquaredExponential.correlation
        log_density = hs.SquaredExponential.log_density

    encoder = Encoder()
    node = encoder(Mine(2.0, 3.0), "k")
    assert type(decode(node, encoder.arrays)) is Mine
    with pytest.raises(ValueError, match="Define or import it"):
        decode(node | {"kernel": "os.system"}, encoder.arrays)


def rewritten(path, change):
    with zipfile.ZipFile(KEPT) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


def test_bad_files(tmp_path):
    path, content = tmp_path / "bad", KEPT.read_bytes()
    flipped = bytearray(content)
    flipped[content.index(b"\x93NUMPY") + 130] ^= 1
    for data, message in (
        (content[:-100], "truncated or damaged"),
        (flipped, "damaged"),
        (b"x,y\n", "not a fit"),
        (b"", "not a fit"),
    ):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            hs.load(path)
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    with pytest.raises(ValueError, match="not a fit"):
        hs.load(tmp_path / "arrays.npz")
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        hs.load(rewritten(path, lambda name, data: data.replace(b'"version": 1', b'"version": 99')))


def test_loading_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    pickled = io.BytesIO()
    np.save(pickled, np.array([Payload()]), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        hs.load(
            rewritten(
                tmp_path / "bad",
                lambda name, data: pickled.getvalue() if name.endswith(".npy") else data,
            )
        )
    assert not (tmp_path / "ran").exists()


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit, path = hs.load(KEPT), tmp_path / "fit"
    path.write_bytes(b"old")

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
