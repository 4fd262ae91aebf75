import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from conftest import in_polars, peer
from numpy.testing import assert_allclose

import hsgp_jax as hs

RNG = np.random.default_rng(0)
TIME = pd.date_range("2021-03-27", periods=48, freq="h")
GROUP = RNG.integers(0, 2, 48)
Y = np.sin(np.arange(48) / 6) + GROUP + 0.1 * RNG.normal(size=48)
CLEAN = pd.DataFrame({"t": TIME, "g": np.array(["a", "b"])[GROUP], "y": Y})
FORMULA = "y ~ gp(t, m=32, c=4) + zs(g)"


@pytest.fixture(scope="module")
def fit():
    return hs.regress(FORMULA, CLEAN, kernel="se")


VARIANTS = {
    "polars": lambda: in_polars(CLEAN),
    "polars lazy, categorical": lambda: (
        in_polars(CLEAN)
        .with_columns(peer("polars").col("g").cast(peer("polars").Categorical))
        .lazy()
    ),
    "arrow": lambda: peer("pyarrow").Table.from_pandas(CLEAN),
    "arrow dictionary": lambda: peer("pyarrow").Table.from_pandas(CLEAN.astype({"g": "category"})),
    "dict of arrays": lambda: {name: CLEAN[name].to_numpy() for name in CLEAN},
    "dict of lists": lambda: {
        "t": list(TIME.to_pydatetime()),
        "g": GROUP.tolist(),
        "y": Y.tolist(),
    },
    "iso strings": lambda: CLEAN.assign(t=TIME.strftime("%Y-%m-%dT%H:%M")),
    "day first": lambda: CLEAN.assign(t=TIME.strftime("%d/%m/%Y %H:%M")),
    "month first": lambda: CLEAN.assign(t=TIME.strftime("%m/%d/%Y %I:%M %p")),
    "dotted": lambda: CLEAN.assign(t=TIME.strftime("%d.%m.%Y %H:%M")),
    "month by name": lambda: CLEAN.assign(t=TIME.strftime("%d %b %Y %H:%M")),
    "headers": lambda: CLEAN.rename(columns={"t": "T", "y": "y ", "g": " G"}),
    "time zone": lambda: CLEAN.assign(t=TIME.tz_localize("UTC").tz_convert("Europe/Berlin")),
    "iso offsets": lambda: CLEAN.assign(
        t=[t.isoformat() for t in TIME.tz_localize("UTC").tz_convert("Europe/Berlin")]
    ),
    "booleans": lambda: CLEAN.assign(g=GROUP > 0),
    "nullable": lambda: CLEAN.assign(g=GROUP).convert_dtypes(),
    "categorical": lambda: CLEAN.astype({"g": pd.CategoricalDtype(["z", "b", "a"])}),
    "index": lambda: CLEAN.set_axis(["x"] * 48),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_spelling_gives_one_fit(name, fit):
    table = VARIANTS[name]()
    assert_allclose(
        hs.regress(FORMULA, table, kernel="se").predict(table).mean, fit.predict().mean, atol=1e-4
    )


def test_row_order_odd_names_and_empty_rows(fit):
    table = (
        CLEAN.assign(g=GROUP)
        .rename(columns={"t": "prélevé le", "y": "y.1"})
        .sample(frac=1, random_state=0)
    )
    table = pd.read_csv(io.StringIO(table.to_csv(index=False) + ",,\n,,\n"))
    other = hs.regress("y.1 ~ gp(`prélevé le`, m=32, c=4) + zs(g)", table, kernel="se")
    assert other.n_missing == 2
    assert_allclose(
        other.predict({"prélevé le": TIME, "g": GROUP}).mean, fit.predict().mean, atol=1e-4
    )


def test_dates_count_in_days(fit):
    assert 0.2 < fit.params["gp(t,m=32,c=4).rho"] < 0.8
    spellings = [
        [dt.date(2021, 3, 28)],
        ["2021-03-28"],
        ["2021/3/28"],
        np.array(["2021-03-28"], "M8[D]"),
    ]
    for t in spellings:
        assert_allclose(
            fit.predict({"t": t, "g": CLEAN.g[24:25]}).mean, fit.predict().mean[24], atol=1e-7
        )


def test_month_starts_stay_distinct():
    months = pd.period_range("2020-01", periods=12, freq="M")
    table = pd.DataFrame({"t": months, "y": Y[:12]})
    walk = hs.regress("y ~ rw(t)", table)
    assert walk.model.beta.shape == (11,)
    assert_allclose(walk.predict({"t": months.strftime("%Y-%m")}).mean, walk.predict().mean)


@pytest.mark.parametrize(
    "formula, changes, message",
    [
        (
            "y ~ gp(t)",
            {"t": (TIME + pd.Timedelta(days=6)).strftime("%d/%m/%Y")},
            "'t' is '02/04/2021' in row 0.*day and month",
        ),
        ("y ~ t", {"t": TIME.strftime("%d.%m.%y")}, "day and month"),
        ("y ~ gp(t)", {"t": ["soon", *TIME.strftime("%Y-%m-%d")[1:]]}, "'soon' in row 0"),
        ("y ~ g", {"y": [f"{y:.2f}".replace(".", ",") for y in Y]}, "'y'.*decimal comma"),
        ("y ~ x", {"x": [f"{y:.2f}".replace(".", ",") for y in Y]}, "'x'.*decimal comma"),
        ("y ~ x", {"x": ["-", *map(str, range(47))]}, "'-' in row 0"),
        ("y ~ g", {"g": ["a", "A", "b"] * 16}, "'A' and 'a', which differ only in case or spaces"),
        ("y ~ zs(g)", {"g": ["a", "a ", "b"] * 16}, "differ only in case or spaces"),
        ("y ~ g", {"g": ["é", "e\u0301", "b"] * 16}, "the form of a letter"),
        ("y ~ zs(g)", {"g": [None, "a", "b"] * 16}, "'g' is missing in row 0"),
        ("y ~ x", {"x": np.r_[Y[:-1], np.nan]}, "'x' is missing in row 47"),
        ("y ~ gp(g)", {}, r"'g' is text, not numeric.*zs\(g\)"),
        ("y ~ zs(x)", {"x": np.arange(48.0)}, r"'x' is continuous.*gp\(x\)"),
        ("y ~ gp(x)", {"x": 1.0}, "x is constant"),
        ("y ~ gp(ages)", {"age": Y}, "Did you mean 'age'"),
        ("y ~ gp(t, kernel=matern23)", {}, "Did you mean 'matern"),
        ("y ~ gp(t, m=0)", {}, "m must be an integer"),
        ("y ~ gp(t, kernel=periodic)", {}, "period="),
        ("y ~ het(g)", {}, "modifies a kernel"),
        ("y ~ unc(g)*gp(t)", {}, "bounds"),
        ("~ gp(t)", {}, "needs a response"),
    ],
)
def test_ambiguous_input_is_refused(formula, changes, message):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        hs.regress(formula, CLEAN.assign(**changes))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"g": ["c"]}, "'c' in row 0.*not fitted to that level"),
        ({"g": ["A"]}, "only in case"),
        ({"g": [1]}, "numeric here but was text"),
        ({"t": [18714.0]}, "numeric here but was time"),
        ({"t": ["2021-03-28T00:00Z"]}, "zoned time here"),
        ({"t": ["2031-03-28"]}, "outside"),
    ],
)
def test_new_rows_must_match_the_fit(changes, message, fit):
    with pytest.raises(ValueError, match=message):
        fit.predict({"t": ["2021-03-28"], "g": ["a"]} | changes)


@pytest.mark.parametrize(
    "text, message",
    [
        ("t;g;y\n1;a;2\n", "sep="),
        ("Results,,\nt,g,y\n1,a,2\n", "skiprows="),
        ("t,g,Y, y\n1,a,2,3\n", "no column 'y'"),
    ],
)
def test_a_misread_file_is_recognized(text, message):
    with pytest.raises(ValueError, match=message):
        hs.regress(FORMULA, pd.read_csv(io.StringIO(text)))


def test_new_dates_are_read_in_the_fitted_order():
    days = pd.date_range("2020-03-01", periods=48)
    fit = hs.regress("y ~ gp(t)", {"t": days.strftime("%d/%m/%Y"), "y": Y})
    assert_allclose(fit.predict({"t": ["02/04/2020"]}).mean, fit.predict().mean[32])
    with pytest.raises(ValueError, match="day first"):
        fit.predict({"t": ["03/13/2020"]})


def test_fit_reads_a_frame_by_name():
    frame = pd.DataFrame(RNG.uniform(size=(48, 2)), columns=["east", "north"])
    fit = hs.fit(hs.Matern52(rho=[1.0, 1.0]), frame, np.sin(5 * frame.east) + Y / 10)
    assert_allclose(fit.predict(frame[["north", "east"]]).mean, fit.predict(frame.to_numpy()).mean)
    with pytest.raises(ValueError, match="no column 'east'"):
        fit.predict(frame.set_axis(["x", "y"], axis=1))


DAYS = pd.date_range("2020-03-01", periods=48)
DATES = {
    "timestamps": list,
    "dates": lambda days: [day.date() for day in days],
    "zoned": lambda days: pd.Series(days.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "masked seconds": lambda days: np.ma.masked_array(days.to_numpy().astype("M8[s]")),
    "text": lambda days: list(days.strftime("%d %b %Y")),
}


@pytest.mark.parametrize("name", DATES)
def test_fit_counts_dates_in_days(name):
    spelled, later = DATES[name], pd.to_datetime(["2020-03-01", "2020-12-24"])
    fit = hs.fit(hs.Matern52(), spelled(DAYS), Y, ranges=spelled(later))
    plain = hs.fit(hs.Matern52(), np.arange(48), Y, ranges=(0, 298))
    assert_allclose(fit.params["rho"], plain.params["rho"], rtol=1e-4)
    assert_allclose(fit.predict(spelled(later)).mean, plain.predict([0, 298]).mean, rtol=1e-4)
    with pytest.raises(ValueError, match=r"2030-03-21 lies outside.*\[20"):
        fit.predict(spelled(pd.to_datetime(["2030-03-21"])))
    assert fit.plot().axes[0].lines[0].get_xdata().dtype.kind == "M"


def test_a_stray_missing_covariate_is_skipped():
    table = pd.DataFrame({"x": np.arange(48.0), "g": GROUP, "y": Y})
    strayed = pd.concat([table, pd.DataFrame({"y": [3.0]})])
    fit = hs.regress("y ~ gp(x)", strayed)
    assert fit.params == hs.regress("y ~ gp(x)", table).params and fit.n_missing == 1
    with pytest.warns(UserWarning, match="'x' is missing in row 48"):
        hs.regress("y ~ gp(x)", strayed, prior_set="lgpr")
    # Missing for a whole level, it is meant.
    fit = hs.regress("y ~ gp(x) + g", table.assign(x=table.x.where(GROUP == 1)))
    assert "where its terms are 0" in fit.summary()


def curve(n=200):
    return np.sin(np.arange(n) / 5) + 0.02 * np.random.default_rng(0).normal(size=n)


def test_columns_that_share_a_name():
    t = np.arange(200.0)
    table = pd.DataFrame(np.c_[t, curve(), t, t], columns=list("tyaa"))
    assert hs.regress("y ~ gp(t)", table).predict(table).mean.shape == (200,)
    with pytest.raises(ValueError, match="several columns named 'a'"):
        hs.regress("y ~ gp(a)", table)


@pytest.mark.parametrize("kind", [pd.Series, np.asarray, list, pd.Index])
def test_times_finer_than_a_microsecond(kind, tmp_path):
    times, y = pd.Timestamp("2024-05-01") + pd.to_timedelta(100 * np.arange(200), "ns"), curve()
    hs.regress("y ~ gp(t)", {"t": kind(times), "y": y}).save(tmp_path / "fit")
    later = hs.load(tmp_path / "fit").predict({"t": kind(times[50:60])})
    plain = hs.fit(hs.Matern32(), kind(times), y).predict(kind(times[50:60]))
    assert np.abs([later.mean - y[50:60], plain.mean - y[50:60]]).max() < 0.05


def test_a_decomposed_accent():
    for name, written in [("a\u0302ge", "\u00e2ge"), ("\u00e2ge", "a\u0302ge")]:
        assert hs.regress(f"y ~ gp({written})", {name: np.arange(200), "y": curve()}).converged


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_title_above_the_header(library):
    read = peer(library).read_csv
    with pytest.raises(ValueError, match="title above its header: pass skiprows=1"):
        hs.regress("y ~ x", read(io.StringIO("Study,2020,final\nx,y,z\n1,2,3\n2,3,4")))


def test_spaces_around_numbers():
    with pytest.raises(ValueError, match="because of the spaces"):
        hs.regress(
            "y ~ x", peer("polars").DataFrame({"x": [1.0, 2.0, 3.0], "y": [" 2.5", "3.5", "1.5"]})
        )
