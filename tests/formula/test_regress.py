import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from conftest import peer
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import stats
from scipy.special import softmax

import hsgp_jax as hs

LGPR = {
    "gp(age)": 0.4022,
    "zs(id)*gp(age)": 0.0022,
    "zs(sex)*gp(age)": 0.1947,
    "gp_vm(diseaseAge)": 0.1839,
    "zs(group)": 0.0012,
    "noise": 0.2158,
}


@pytest.mark.slow
@pytest.mark.parametrize("exact, method", [(False, "map"), (True, "map"), (False, "nuts")])
def test_lgpr_tutorial(exact, method, data_dir):
    """The relevances that lgpr's basic tutorial publishes (Timonen et al. 2021)."""
    fit = hs.regress(
        "y ~ " + " + ".join(list(LGPR)[:-1]),
        pd.read_csv(data_dir / "longitudinal.csv"),
        method=method,
        kernel="se",
        exact=exact,
        prior_set="lgpr",
        priors={"steepness": dist.LogNormal(-0.7, 0.3)},
    )
    # A fault in the sampler's diagnostics would also warn, which fails any test.
    assert fit.converged
    if method == "nuts":
        assert "4 chains of 1000 draws" in fit.summary()
        for name in set(fit.draws) - {"intercept"}:
            logs = np.log(fit.draws[name])
            assert split_gelman_rubin(logs) < 1.01 and effective_sample_size(logs) > 400
    assert fit.relevances() == pytest.approx(LGPR, abs=0.02)
    assert set(fit.select()) == {"noise", "gp(age)", "zs(sex)*gp(age)", "gp_vm(diseaseAge)"}


def study(subjects=8, visits=10, seed=0):
    rng = np.random.default_rng(seed)
    who, n = np.repeat(np.arange(subjects), visits), subjects * visits
    data = pd.DataFrame(
        {"id": who, "visit": np.tile(np.arange(visits), subjects), "age": rng.uniform(0, 10, n)}
    )
    data = data.assign(
        sex=np.array(["f", "m"])[who % 2],
        site=rng.choice(list("uvw"), n),
        dose=rng.normal(50, 2, n),
    )
    data["since"] = np.where(who < subjects / 2, data.age - 5, np.nan)
    own = rng.normal(size=subjects)[who] * np.cos(data.age / 2)
    return data.assign(y=2 * np.sin(data.age) + own + 0.2 * rng.normal(size=n))


DATA = study()
EVERYTHING = (
    "y ~ dose + sex:dose + offset(visit) + (1|site) + rw(visit, by=sex) + zs(id)*gp(age, m=24, c=3)"
    " + gp(visit, d=2, m=24, c=3) + gp(age, period=6, m=8) + gp(age, dose, m=14, c=(2.5, 2.5))"
    " + het(id)*unc(id, lower=-1, upper=1)*gp_vm(since, m=16, c=4) + categ(site)*gp_ns(since, "
    "m=16, c=4) + dose*categ(id)"
)
FIXED = {
    "alpha": 0.5,
    "rho": 2.5,
    "sigma": 0.3,
    "steepness": 0.7,
    "het": [0.1, 0.9, 0.5, 0.3],
    "shift": [0.5, -0.5, 0, 0.2],
    "gp(age,period=6,m=8).rho": 1.0,
    "gp(visit,d=2,m=24,c=3).alpha": 0.02,
    "dose*categ(id).alpha": 0.01,
    "categ(site)*gp_ns(since,m=16,c=4).rho": 0.8,
    "het(id)*unc(id,lower=-1,upper=1)*gp_vm(since,m=16,c=4).rho": 0.8,
}


@pytest.fixture(scope="module")
def everything():
    return [
        hs.regress(EVERYTHING, DATA, kernel="se", priors=FIXED, exact=exact)
        for exact in (False, True)
    ]


@pytest.mark.slow
def test_every_term_agrees_with_the_exact_gp(everything):
    basis, exact = everything
    new = DATA[:30].assign(age=np.linspace(1, 9, 30), site=["u", "new", "other"] * 10)
    assert_allclose(basis.log_marginal_likelihood, exact.log_marginal_likelihood, atol=0.02)
    ours, theirs = (
        fit.components(new, center=False) | {"all": fit.predict(new)} for fit in everything
    )
    for label in ours:
        assert_allclose(
            [ours[label].mean, ours[label].std],
            [theirs[label].mean, theirs[label].std],
            atol=3e-3,
            err_msg=label,
        )
    assert_allclose(
        sum(ours[label].mean for label in ours if label != "all") + new.visit,
        ours["all"].mean,
        atol=1e-6,
    )
    assert_allclose(ours["all"].draws(0, 3000).std(axis=0), ours["all"].std, rtol=0.07)
    assert_allclose(ours["(1|site)"].std[1], 0.5)


def test_constraints_hold(everything):
    fit = everything[0]
    levels = fit.components(DATA[DATA.visit == 0].assign(age=3.0), center=False)
    assert_allclose(levels["zs(id)*gp(age,m=24,c=3)"].draws(0, 20).sum(axis=1), 0, atol=1e-7)
    assert_array_equal(
        levels["categ(site)*gp_ns(since,m=16,c=4)"].std > 0, [True] * 4 + [False] * 4
    )
    visits = fit.components(DATA[:4], center=False)
    assert_array_equal(visits["gp(visit,d=2,m=24,c=3)"].std > 0, [False, False, True, True])
    assert_array_equal(visits["rw(visit,by=sex)"].std > 0, [False, True, True, True])
    with pytest.raises(ValueError, match="'visit' is 10 in row 0.*ranges="):
        fit.predict(DATA[:1].assign(visit=10))


@pytest.mark.parametrize("which", [0, 1])
def test_every_term_survives_saving(which, everything, tmp_path):
    fit = everything[which]
    fit.save(tmp_path / "fit")
    loaded = hs.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary() and loaded.relevances() == fit.relevances()
    assert_array_equal(loaded.predict(DATA[:9]).interval(), fit.predict(DATA[:9]).interval())
    if not which:
        assert len([ax for ax in loaded.plot().axes if ax.get_title()]) == len(fit.relevances())


def test_fixed_effects_match_least_squares():
    data = DATA.assign(y=DATA.y + 3 * DATA.dose, gamma=DATA.age)
    fit, ols = (
        hs.regress("y ~ dose + site + gamma", data),
        peer("statsmodels.formula.api").ols("y ~ site + dose + gamma", data).fit(),
    )
    names = ["intercept", "site[v]", "site[w]", "dose", "`gamma`"]
    assert np.all(np.abs([fit.params[name] for name in names] - ols.params) < 0.02 * ols.bse)
    assert_allclose([fit.draws[name].std() for name in names], ols.bse, rtol=0.06)
    assert set(hs.regress("y ~ 0 + site", data).params) == {
        "site[u]",
        "site[v]",
        "site[w]",
        "sigma",
    }
    bounded = hs.regress("y ~ dose + site + gamma", data, priors={"dose": dist.Uniform(0, 9)})
    assert np.all(np.abs([bounded.params[name] for name in names] - ols.params) < 0.02 * ols.bse)


def test_two_by_terms_in_any_order():
    terms, priors = ["gp(age, by=sex, m=24, c=3)", "gp(age, by=id, m=24, c=3)"], {"rho": 2.0}
    fit = hs.regress("y ~ " + " + ".join(terms), DATA, kernel="se", priors=priors)
    other = hs.regress(
        "y ~ " + " + ".join(terms[::-1]),
        DATA.sample(frac=1, random_state=0),
        kernel="se",
        priors=priors,
    )
    one = DATA.id == 3
    assert_allclose(other.predict(DATA[one]).mean, fit.predict(DATA).mean[one], atol=1e-3)
    unseen = fit.components(DATA[:2].assign(id=99, age=[2.0, 4.0]), center=False)[
        "gp(age,by=id,m=24,c=3)"
    ]
    assert_array_equal(unseen.mean, 0)
    assert_allclose(np.corrcoef(unseen.draws(0, 4000).T)[0, 1], np.exp(-0.5), atol=0.04)


def test_irrelevant_terms_are_dropped_for_counts(rng):
    data = study(visits=20)
    data = data.assign(
        n=30, k=rng.binomial(30, 1 / (1 + np.exp(-np.sin(data.age) - data.id / 4 + 1)))
    )
    fit = hs.regress(
        "k ~ gp(age) + zs(id) + gp(dose) + zs(site)", data, "binomial", trials="n", kernel="se"
    )
    assert set(fit.select()) == {"noise", "gp(age)", "zs(id)"}
    assert sum(fit.relevances().values()) == pytest.approx(1)
    assert_allclose(
        fit.predict(data[:5], "observation").mean, 30 * fit.predict(data[:5], "mean").mean
    )


def onsets(size, shifts, rng):
    who, since = np.repeat(np.arange(6), 30), np.tile(np.linspace(-20, 20, 30), 6)
    effect = 3 * size[who] / (1 + np.exp(-0.6 * (since - shifts[who] + 3)))
    data = {"id": np.r_[who, [6] * 30], "since": np.r_[since, [np.nan] * 30]}
    return data | {"y": np.r_[effect, np.zeros(30)] + 0.2 * rng.normal(size=210)}


@pytest.mark.slow
def test_het_finds_the_responders(rng):
    responds = np.array([1, 0, 1, 1, 0, 1])
    data = onsets(responds, np.zeros(6), rng)
    fit = hs.regress("y ~ het(id)*gp_vm(since)", data, kernel="se")
    assert fit.levels == {"het(id)*gp_vm(since).het": [0, 1, 2, 3, 4, 5]}
    assert_array_equal(fit.params["het(id)*gp_vm(since).het"] > 0.3, responds)


def test_het_weights_against_a_grid(rng):
    x, g = rng.uniform(0, 10, 24), np.arange(24) % 2
    y = np.sin(x) * (1 - g / 2) + 0.5 * rng.normal(size=24)
    known = {"alpha": 1.0, "rho": 2.0, "sigma": 0.5}
    fit = hs.regress("y ~ 0 + het(g)*gp(x)", {"x": x, "g": g, "y": y}, kernel="se", priors=known)
    levels = stats.beta(0.2, 0.2).ppf((np.arange(60) + 0.5) / 60)
    grid, logs = np.reshape(np.meshgrid(levels, levels), (2, -1)).T, []
    for b in np.sqrt(grid[:, g]):
        whole = np.outer(b, b) * np.exp(-((x[:, None] - x) ** 2) / 8) + np.eye(24) / 4
        logs.append(-(y @ np.linalg.solve(whole, y) + np.linalg.slogdet(whole)[1]) / 2)
    shares, draws = softmax(logs), fit.draws["het(g)*gp(x).het"][0]
    sd = np.sqrt(np.diag(np.cov(grid.T, aweights=shares)))
    assert np.max(np.abs(draws.mean(axis=0) - shares @ grid) / sd) < 0.25
    assert_allclose(draws.std(axis=0), sd, rtol=0.15)


@pytest.mark.slow
def test_unc_recovers_the_onsets(rng):
    shifts = np.array([-5, -2, 0, 1, 3, 5.0])
    term = "unc(id,lower=-9,upper=9)*gp_vm(since)"
    data, priors = onsets(np.ones(6), shifts, rng), {"shift": dist.Normal(0, 5)}
    with pytest.warns(UserWarning, match='shift is far from Gaussian.*method="nuts"'):
        fit = hs.regress(f"y ~ {term}", data, method="map", kernel="se", priors=priors)
    found = fit.params[f"{term}.shift"]
    # A shift that all share is hard to tell from a change of shape.
    assert_allclose(found - found.mean(), shifts - shifts.mean(), atol=0.6)
