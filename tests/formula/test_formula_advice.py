import io

import numpy as np
import pandas as pd
import pytest
from advice import TABLE, Cases, X, Y, regressed, within

import hsgp_jax as hs

CASES = Cases()
case = CASES.add

case(
    "factor",
    r"zs\(g\), categ\(g\) or by=g",
    regressed("y ~ gp(g)"),
    *(regressed(f"y ~ {term}") for term in ("zs(g)", "categ(g)", "gp(x, by=g)")),
)
case(
    "period",
    "period=",
    regressed("y ~ gp(x, kernel=periodic)"),
    regressed("y ~ gp(x, kernel=periodic, period=6.3)"),
)
case(
    "shift",
    "lower=-12, upper=0",
    regressed("y ~ unc(g)*gp(x)"),
    regressed("y ~ unc(g, lower=-12, upper=0)*gp(x)", kernel="se", priors={"shift": -1.0}),
)


def predicted(term, new, table=TABLE, **options):
    return lambda: hs.regress(f"y ~ {term}", table, **options).predict(new).std


NEW = {"x": [X[-1] + X[1]], "g": ["c"]}
case(
    "new level",
    r"\(1\|g\), categ\(g\) or by=g",
    predicted("zs(g)", NEW),
    *(predicted(term, NEW) for term in ("(1|g)", "categ(g)", "gp(x, by=g)")),
)
SHIFTED = "unc(g, lower=-1, upper=1)*gp(x, kernel=se, m=30, c=3)"
FAR, HELD = {"x": [25.0], "g": ["a"]}, {"priors": {"shift": 0.0, "rho": 3.0, "alpha": 1.0}}
case(
    "shifted",
    "wider ranges=",
    predicted(SHIFTED, FAR, **HELD),
    predicted(SHIFTED, FAR, ranges={"x": (0, 25)}, **HELD),
)
case(
    "new time",
    "ranges= to extend the times, or with this row",
    predicted("rw(x)", NEW),
    predicted("rw(x)", NEW, ranges={"x": (0, 7)}),
    predicted("rw(x)", NEW, pd.concat([TABLE, pd.DataFrame(NEW)])),
)


def read(content, **options):
    return lambda: hs.regress("y ~ x", pd.read_csv(io.BytesIO(content), **options))


CSV, SEMICOLONS = (TABLE.to_csv(index=False, sep=sep).encode() for sep in ",;")
COMMAS = TABLE.to_csv(index=False, decimal=",").encode()
case("separator", "pass sep=", read(SEMICOLONS), read(SEMICOLONS, sep=";"))
case("title", "skiprows=", read(b"Results,,\n" + CSV), read(b"Results,,\n" + CSV, skiprows=1))
case(
    "named separator",
    "skiprows=1 and sep=",
    read(b"sep=;\n" + SEMICOLONS),
    read(b"sep=;\n" + SEMICOLONS, skiprows=1, sep=";"),
)
WIDE = CSV.decode().encode("utf-16")
case("encoding", "encoding=", read(WIDE, encoding="latin1"), read(WIDE, encoding="utf-16"))
case("decimal comma", "decimal=", read(COMMAS), read(COMMAS, decimal=","))
case("dash", "na_values=", read(CSV + b"7,a,-\n"), read(CSV + b"7,a,-\n", na_values="-"))
WRITTEN = pd.Series([f"{1 + i % 12:02}/{1 + i // 12:02}/2021" for i in range(40)])
case(
    "ambiguous dates",
    "pd.to_datetime",
    regressed("y ~ x", TABLE.assign(x=WRITTEN)),
    regressed("y ~ x", TABLE.assign(x=pd.to_datetime(WRITTEN, format="%d/%m/%Y"))),
)


MANY = pd.DataFrame({"g": np.arange(1500) // 3, "x": np.resize(X, 1500), "y": np.resize(Y, 1500)})
case(
    "many levels",
    r"Use \(1\|g\)",
    within(0.02, regressed("y ~ g", MANY.astype({"g": str}))),
    within(0.02, regressed("y ~ (1|g)", MANY.astype({"g": str}))),
)
CROSSED = MANY.assign(h=np.arange(1500) % 401)
case(
    "many directions",
    "fewer terms or levels, or give the terms a small m",
    within(0.02, regressed("y ~ (1|g) + (1|h)", CROSSED)),
    within(0.02, regressed("y ~ (1|g)", CROSSED)),
    within(0.02, regressed("y ~ (1|g) + (1|h)", CROSSED.assign(h=CROSSED.h % 5))),
)
FLOATS = TABLE.assign(g=np.arange(40) % 3 / 2)
case(
    "continuous",
    r"Use gp\(g\), or factor\(g\)",
    *(regressed(f"y ~ {term}", FLOATS) for term in ("zs(g)", "gp(g)", "zs(factor(g))")),
)
case(
    "unusual name",
    "in backticks",
    *(regressed(f"y ~ {name}", TABLE.rename(columns={"x": "x %"})) for name in ("x %", "`x %`")),
)
UNEVEN = TABLE.drop(index=3)
case(
    "uneven times",
    "Add rows with a missing response",
    predicted("rw(x)", NEW, UNEVEN, ranges={"x": (0, 7)}),
    predicted("rw(x)", NEW, pd.concat([UNEVEN, pd.DataFrame(NEW)])),
)


@pytest.mark.parametrize("name", CASES)
def test_advice_works(name):
    CASES.follow(name)
