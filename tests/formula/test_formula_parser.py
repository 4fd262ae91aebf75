import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hsgp_jax.formula._parse import FormulaError, parse


def test_every_kind_of_term():
    formula = parse(
        "`my y` ~ 0 + a:b.c + offset(o) + ( 1 | class ) + zs(id) * gp(âge, z, m=(4, 5), "
        "kernel='se')\n + unc(id, lower=-1.5e1, upper=0)*gp_vm(`x 1`)"
    )
    assert (formula.response.text, formula.intercept, formula.offsets[0].text) == (
        "my y",
        False,
        "o",
    )
    labels = [
        "a:b.c",
        "(1|class)",
        "zs(id)*gp(âge,z,m=(4,5),kernel='se')",
        "unc(id,lower=-1.5e1,upper=0)*gp_vm(`x 1`)",
    ]
    assert [term.label for term in formula.terms] == labels
    assert formula.terms[2].calls[1].options["m"] == (4, 5)
    assert formula.terms[3].calls[0].options == {"lower": -15.0, "upper": 0}
    assert not parse("y ~ x - 1").intercept and not parse("y ~ -1 + x").intercept


@pytest.mark.parametrize(
    "text, message, marked",
    [
        ("y ~ gpp(x)", "Did you mean 'gp'", "gpp"),
        ("y ~ gp(é, kernal=se)", "Did you mean 'kernel'", "kernal=se"),
        ("y ~ gp(x", "never closed", "("),
        ("~ rw(day:week)", "interaction.*by=week", "day:week"),
        ("y ~ x^2", r"write I\(x\^2\)", "2"),
        ("y ~ (gp(x)|g)", "by=g", "gp(x)"),
        ("y ~ gp(x) + gp( x )", "twice", "gp( x )"),
        ("y ~ zs(a, b)", "one column", "zs(a, b)"),
        ("y ~ x - z", "Only 1", "z"),
        ("y ~ __import__('os')", "Unknown function", "__import__"),
        ("y ~ `x", "not closed", "`"),
    ],
)
def test_errors_point_at_the_place(text, message, marked):
    with pytest.raises(FormulaError, match=message) as caught:
        parse(text)
    line, carets = str(caught.value).splitlines()[-2:]
    assert line[carets.index("^") : len(carets)] == marked


@pytest.mark.parametrize(
    "text, message",
    [
        ("y ~ " + "x" * 5000, "4000 characters"),
        ("y ~ " + "(" * 11 + "x" + ")" * 11, "10 deep"),
        ("y ~ " + "-" * 300 + "1", "200 operators"),
        ("y", "one ~"),
    ],
)
def test_limits(text, message):
    with pytest.raises(FormulaError, match=message):
        parse(text)


TOKENS = [
    "gp",
    "zs",
    "log",
    "I",
    "factor",
    "^",
    "/",
    "x",
    "`a b`",
    "1",
    "0",
    "2.5",
    "(",
    ")",
    "[",
    "]",
    "+",
    "-",
    "*",
    ":",
    "|",
    ",",
    "=",
    "by",
    "m",
    " ",
    "'s'",
    "~",
]


@pytest.mark.slow
@settings(max_examples=1000)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(TOKENS), max_size=14).map("".join)))
def test_anything_parses_or_is_refused_cleanly(text):
    try:
        formula = parse("y ~ " + text)
    except FormulaError as error:
        assert "^" in str(error)
    else:
        assert formula.response.text == "y"


@given(
    st.lists(
        st.text(st.characters(exclude_characters="`"), min_size=1, max_size=8),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    st.sampled_from(["", " ", "\n "]),
)
def test_any_name_survives_backticks(names, space):
    formula = parse("y ~" + f"{space}+{space}".join(f"gp({space}`{name}`)" for name in names))
    assert [term.calls[0].columns[0].text for term in formula.terms] == names
    assert [term.label for term in formula.terms] == [f"gp(`{name}`)" for name in names]
