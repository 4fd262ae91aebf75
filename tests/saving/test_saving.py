import json
import os
import subprocess
import sys
import zipfile

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import saved_fits
from numpy.testing import assert_allclose, assert_array_equal
from saved_fits import CASES, FOLDER, T, Y

import hsgp_jax as hs
from hsgp_jax import epi

KEPT = FOLDER / "format2" / "kernel.fit"


def load(path):
    own = isinstance(document(path)["fit"].get("likelihood"), dict)
    return hs.load(path, likelihood=saved_fits.Weibull if own else None)


def again(fit, path, **options):
    fit.save(path / "fit", **options)
    return load(path / "fit")


def document(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.fit")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_files_of_every_version_open_whole(path, tmp_path):
    kept = [json.loads(own.read_text()) for own in path.parent.glob("*results.json")]
    (expected,) = [own[path.stem] for own in kept if path.stem in own]
    found = saved_fits.results(path.stem, fit := load(path))
    assert (found["names"], found["evidence"]) == (expected["names"], expected["evidence"])
    rtol = 0.02 if path.stem in saved_fits.DRAWN else 1e-7
    assert_allclose(found["values"], expected["values"], rtol=rtol, atol=1e-9)
    assert again(fit, tmp_path).summary() == fit.summary()
    # What is written changes only with the version.
    if document(path)["version"] == document(tmp_path / "fit")["version"]:
        assert document(path) == document(tmp_path / "fit")


def test_the_manual_defines_every_key_and_type():
    manual, words = (FOLDER.parents[1] / "docs" / "format.md").read_text(encoding="utf-8"), set()
    named = "estimates draws sample_stats hyperparameters typical_hyperparameters encodings inputs"
    named += " computed_columns parameter_shapes attributes"

    def collect(node, users=False):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            words.update([key] * (isinstance(key, str) and not users), [value] * (key == "type"))
            if isinstance(value, dict | list):
                collect(value, key in [*named.split(), "arguments"])

    for path in FOLDER.glob("format[34]/*.fit"):
        collect(document(path))
    assert sorted(word for word in words if f"`{word}`" not in manual) == []


@pytest.mark.slow
def test_a_new_process_needs_only_the_file():
    code = "import sys, hsgp_jax as hs; print(hs.load(sys.argv[1]).predict([2.5]).std.tolist())"
    printed = subprocess.run(
        [sys.executable, "-c", code, KEPT], check=True, capture_output=True, text=True
    )
    assert printed.stdout.strip() == str(hs.load(KEPT).predict([2.5]).std.tolist())


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_two_hundred_subjects_are_small(likelihood, rng, tmp_path):
    subject, age = np.arange(4000) // 20, rng.uniform(0, 10, 4000)
    f = np.sin(age) + rng.normal(0, 0.4, 200)[subject] * np.cos(age / 2)
    y = rng.poisson(np.exp(2 + f)) if likelihood == "poisson" else rng.normal(f, 0.3)
    data = {"y": y, "id": subject, "age": age}
    fit = hs.regress("y ~ gp(age) + zs(id)*gp(age)", data, likelihood)
    new = {name: values[::97] for name, values in data.items()}
    assert_allclose(again(fit, tmp_path).predict(new).std, fit.predict(new).std, rtol=1e-9)
    assert (tmp_path / "fit").stat().st_size < 5e6


def test_without_rows(rng, tmp_path):
    x = rng.uniform(0, 5, 2000)
    data = {"x": x, "y": rng.normal(np.sin(x), 0.3), "se": rng.uniform(0.1, 0.2, 2000)}
    for fit, new in (
        (hs.fit(hs.Matern52(), x, data["y"], se=data["se"]), x[:5]),
        (hs.regress("y ~ gp(x)", data, se=data["se"]), {"x": x[:5]}),
    ):
        bare, content = again(fit, tmp_path, rows=False), (tmp_path / "fit").read_bytes()
        leaked = {name: sum(v.tobytes() in content for v in own) for name, own in data.items()}
        assert leaked["y"] == leaked["se"] == 0 and leaked["x"] < 200
        assert bare.summary() == fit.summary() and isinstance(bare.model, hs.HSGP)
        assert_allclose(bare.predict(new).interval(), fit.predict(new).interval())
        assert_allclose(bare.derivative(new).std, fit.derivative(new).std)
        with pytest.raises(ValueError, match="This fit had se="):
            bare.predict(new, "observation")
        for method in (bare.predict, bare.loo, bare.log_likelihood, bare.derivative):
            with pytest.raises(ValueError, match="rows=False"):
                method()
        assert again(bare, tmp_path).n_observed == 2000


@pytest.mark.parametrize("trials", [1, 9])
def test_without_rows_trials_are_still_asked_for(trials, tmp_path):
    x, y = np.tile([T, Y % (trials + 1)], 3)
    fit = hs.fit(hs.Matern32(), x, y, "binomial", trials=trials, priors={"rho": 2.0})
    bare = again(again(fit, tmp_path, rows=False), tmp_path, rows=False)
    if trials == 1:
        assert_allclose(*(f.predict([1.0], "observation").mean for f in (fit, bare)))
    else:
        with pytest.raises(ValueError, match="needs trials="):
            bare.predict([1.0], "observation")


@pytest.mark.parametrize("name", ["rt", "nowcast", "field"])
def test_other_fits_without_rows(name, tmp_path):
    fit = hs.load(FOLDER / "format2" / f"{name}.fit")
    bare = again(fit, tmp_path, rows=False)
    assert bare.summary() == fit.summary()
    if name == "field":
        assert_array_equal(*(f.predict(saved_fits.PLANE[3:]).mean for f in (fit, bare)))
    else:
        assert_array_equal(
            *((f.rt() if name == "rt" else f.nowcast())["upper"] for f in (fit, bare))
        )
        assert bare.plot().axes
    with pytest.raises(ValueError, match="rows=False"):
        _ = bare.predict(saved_fits.PLANE[3:]).std if name == "field" else bare.log_likelihood()


class Wide(dist.Normal):
    """Of the user's."""


class Long(dist.LogNormal):
    pass


class Anything(hs.Model):
    priors: dict

    def hyperparameters(self):
        return {"sigma": 1.0}

    def weights(self):
        return self.priors

    def log_likelihood(self, p):
        return -jnp.array([jnp.sum((p[name] - 0.7) ** 2) for name in self.priors])


@pytest.mark.slow
def test_whatever_saves_loads(tmp_path):
    halves = dist.Categorical(np.full(2, 0.5))
    priors = {
        "normal": dist.MultivariateNormal(np.zeros(2), np.eye(2) + 0.5),
        "wishart": dist.Wishart(5.0, np.eye(2)),
        "mixture": dist.MixtureGeneral(halves, [dist.Normal(), dist.Laplace(1.0, 2.0)]),
        "correlation": dist.LKJCholesky(3),
        "cut": dist.TruncatedNormal(1.0, 2.0, low=0.1),
        "own": Long(np.zeros(2), 1.0),
    }
    fit = hs.fit_model(Anything(priors), method="joint_map")
    with pytest.warns(UserWarning, match="The Long prior of own cannot be saved") as caught:
        loaded = again(fit, tmp_path)
    assert len(caught) == 1 and loaded.summary() == fit.summary()


def test_a_support_of_the_users_comes_back_with_the_model(tmp_path):
    class Above(dist.constraints.ParameterFreeConstraint):
        def __call__(self, x):
            return x > 0

    class Own(Long):
        support = Above()

    dist.biject_to.register(Above)(lambda _: dist.transforms.ExpTransform())
    model = Anything({"own": Own(np.zeros(2), 1.0)})
    fit = hs.fit_model(model, method="joint_map")
    with pytest.warns(UserWarning, match="cannot be saved"):
        fit.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="model=your_model"):
        hs.load(tmp_path / "fit").summary()
    assert hs.load(tmp_path / "fit", model=model).summary() == fit.summary()


@pytest.mark.slow
def test_priors_of_the_users(tmp_path):
    plane = hs.fit(hs.Matern32(rho=[1, 1]), saved_fits.PLANE, Y, priors={"rho": Long(0.0, 1.0)})
    rt = epi.estimate_rt(CASES, [0, 1], kernel=None, weekday=False, priors={"i0": Wide(2.0, 3.0)})
    for fit in (rt, plane):
        with pytest.warns(UserWarning, match="cannot be saved"):
            loaded = again(fit, tmp_path)
        assert loaded.summary() == fit.summary()
    assert_allclose(loaded.loo().elpd, plane.loo().elpd)
    with pytest.raises(ValueError, match="custom class"):
        loaded.prior_predictive()


def test_priors_keep_their_draws(tmp_path):
    priors = {"alpha": dist.InverseGamma(3.0, 2.0), "rho": dist.LogUniform(1.0, 9.0)}
    fit = hs.fit(hs.Matern32(), T, Y, priors=priors)
    assert_allclose(again(fit, tmp_path).prior_predictive(n=3), fit.prior_predictive(n=3))


def test_a_kernel_of_the_users_is_found_among_defined_classes(tmp_path):
    class Mine(hs.Stationary):
        correlation = hs.SquaredExponential.correlation
        log_density = hs.SquaredExponential.log_density

    fit = hs.fit(Mine(), T, Y)
    assert_allclose(again(fit, tmp_path).predict([0.5]).std, fit.predict([0.5]).std)
    Mine.__qualname__ = "Renamed"
    with pytest.raises(ValueError, match="Mine. Define or import it"):
        hs.load(tmp_path / "fit")


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit, path = hs.load(KEPT), tmp_path / "fit"
    path.write_bytes(b"old")

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_what_is_not_a_writable_file_is_left_alone(tmp_path, rng):
    fit = hs.regress("y ~ 1", {"y": rng.normal(size=20)})
    (kept := tmp_path / "kept").write_text("mine")
    kept.chmod(0o444)
    os.mkfifo(pipe := tmp_path / "pipe")
    for path in (kept, pipe, tmp_path, tmp_path / "absent" / "fit", tmp_path / ("long" * 80)):
        with pytest.raises(OSError, match=path.name) as caught:
            fit.save(path)
        assert ".partial" not in str(caught.value)
    assert kept.read_text() == "mine" and pipe.is_fifo() and len(list(tmp_path.iterdir())) == 2


def test_a_summary_needs_no_rows(tmp_path, rng):
    t = np.where(np.arange(60) < 20, np.nan, rng.uniform(-9, 9, 60))
    y, weights = np.r_[np.nan, rng.normal(size=59)], np.r_[np.ones(59), 0]
    fit = hs.regress("y ~ gp_ns(t)", {"t": t, "y": y}, weights=weights)
    assert "t is missing in 19 rows" in fit.summary()
    for _ in range(2):
        fit.save(tmp_path / "fit", rows=False)
        assert (loaded := hs.load(tmp_path / "fit")).summary() == fit.summary()
        fit = loaded
