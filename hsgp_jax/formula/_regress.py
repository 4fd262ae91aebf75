"""`regress`: a formula and a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from .._arrays import Values
from ..inference._compile import in_float64
from ..inference._mode import Optimizer
from ..inference._nuts import Method
from ..inference._posterior import Key
from ..likelihoods._base import Likelihood
from ..likelihoods._checks import require_counts
from ..likelihoods._custom import family_of
from ..likelihoods._family import Family
from ..priors._defaults import GivenPriors, covers
from ..regression._core import fit_rows
from ..regression.model._design import Rows
from ..regression.model._observed import Extras, Observed, moments_of, require_once, vector
from ..regression.model._setup import Options
from ..regression.model._terms import Terms
from ..tables._column import TIMES
from ..tables._expression import sources, with_readings
from ..tables._table import Table, require_aligned
from ..tables._totals import require_no_total_group, require_no_total_row
from ..tables._variable import reading_of
from ._build import build
from ._encoding import Encoding
from ._fit import FormulaFit, read_extra, read_offset
from ._parse import parse
from ._syntax import Formula, FormulaError, Name
from ._variables import stray_rows


def _strays(formula: Formula, table: Table) -> dict[str, np.ndarray]:
    """For each column of `gp` and `rw` terms, the rows where it seems to be missing by accident.

    A warped term's covariate is exempt: it is meant to be missing for those without its event.
    """
    calls = [call for term in formula.terms for call in term.calls]
    warped = {n.text for call in calls if call.function in ("gp_ns", "gp_vm") for n in call.columns}
    names = [name for call in calls if call.function in ("gp", "rw") for name in call.columns]
    for name in names:
        table.column(name)
    return {name.text: stray_rows(table, name.text) for name in names if name.text not in warped}


def _with_strays(encoding: Encoding, strays: dict[str, np.ndarray]) -> Encoding:
    """Mark the masks that hide such rows, so that they are announced."""
    columns = {name for name, rows in strays.items() if rows.any()}
    variables = {
        key: replace(v, stray=v.role == "present" and v.column in columns)
        for key, v in encoding.variables.items()
    }
    return replace(encoding, variables=variables)


def _require_no_totals(formula: Formula, table: Table, kept: np.ndarray) -> None:
    """Refuse a last row, or a level of a factor, that holds the sums of the `kept` others."""
    responses = [source for name in formula.responses for source in name.sources]
    columns = {name.text: table.column(name) for name in (*responses, *formula.columns)}
    rows = np.flatnonzero(kept)
    numeric = {
        name: column.numbers("")[rows]
        for name, column in columns.items()
        if column.kind in ("float", "integer")
    }
    response = responses[0].text
    if response not in numeric or not len(rows):
        return
    require_no_total_row(numeric, response, rows[-1])
    for name, column in columns.items():
        if column.labels is not None and not column.missing[rows].any():
            require_no_total_group(numeric[response], column.values[rows], column.labels, name)


def _response(
    formula: Formula, table: Table, family: type[Family]
) -> tuple[str, np.ndarray, str | float | None]:
    """Its name and values; and for cbind(successes, failures), the trials or their column."""
    first, *others = names = formula.responses
    read = {source.text for name in names for source in name.sources}
    for name in formula.columns:
        if read == {name.text} or (name.text == first.text and others):
            name.fail(f"{name.text!r} is the response, so it would explain itself. Drop the term.")
    columns = []
    for name in names:
        if (column := table.column(name)).kind in TIMES:
            name.fail(f"Column {name.text!r} holds dates; the response must be numeric.")
        use = "so it cannot be the response. Code two classes as 0 and 1."
        columns.append(column.numbers(use, booleans=True))
    if not others or family._link is None:
        return first.text, np.column_stack(columns) if others else columns[0], None
    if len(others) > 1 or not family._takes("trials"):
        others[-1].fail(
            'cbind() takes successes and failures, with likelihood="binomial" or "beta_binomial"; '
            "or else the columns of a likelihood of your own."
        )
    require_counts(columns[1], others[0].text)
    tree = "+", first.tree, others[0].tree
    # In cbind(s, n - s), new rows need only n.
    tree = tree[2][1] if tree[2][0] == "-" and tree[2][2] == first.tree else tree
    y = np.where(np.isnan(columns[1]), np.nan, columns[0])
    if tree[0] == "number":
        return first.text, y, np.asarray(tree[1]).item()
    tree = tree if any(sources(tree)) else ("+", first.tree, others[0].tree)
    table.column(trials := Name(f"{first.text}+({others[0].text})", first.place, tree))
    return first.text, y, trials.text


def _default_method(terms: Terms, priors: GivenPriors) -> str:
    """NUTS if any onset is uncertain, since it may lie between any two visits."""
    fixed = [key for key, prior in (priors or {}).items() if not isinstance(prior, Distribution)]
    for kind, name in terms.parameters():
        if kind == "shift" and not any(covers(key, name) for key in fixed):
            return "nuts"
    return "map"


def regress(
    formula: str,
    data: Values,
    likelihood: str | Likelihood = "gaussian",
    method: Method | None = None,
    *,
    kernel: str = "matern32",
    exact: bool = False,
    priors: GivenPriors = None,
    prior_set: str | None = None,
    offset: Values | None = None,
    trials: Values | None = None,
    ranges: Mapping[str, Values] | None = None,
    optimizer: Optimizer = None,
    key: Key = None,
    se: Values | None = None,
    weights: Values | None = None,
) -> FormulaFit:
    """Fit an additive model, such as `"y ~ gp(age) + zs(id)*gp(age) + (1|site) + dose"`.

    The model is y ~ likelihood(link⁻¹(η)), with η = intercept + offset + Σ_j b_j x_j + Σ_t f_t.
    Each plain column x_j has a coefficient b_j, and every other term is a Gaussian process f_t.

    ```python
    import numpy as np
    import hsgp_jax as hs

    rng = np.random.default_rng(0)
    age, site = rng.uniform(0, 10, 300), rng.integers(0, 5, 300)
    data = {"age": age, "site": site, "y": rng.poisson(np.exp(1 + np.sin(age) + 0.2 * site))}
    fit = hs.regress("y ~ gp(age) + (1|site)", data, "poisson")
    trend = fit.components()["gp(age)"].mean  # (300,)
    ```

    Args:
        formula: the response, `~`, and terms joined by `+`. Columns may be computed, as in
            `log(x)` or `I(x^2)`, but nothing is executed.
        data: a pandas, Polars or Arrow table, or a dict of arrays. Rows with a missing response are
            skipped, and so are those that lack the input of a `gp` or `rw` term by accident.
        method: as for `fit`. By default it is "map", or "nuts" for a model with an `unc` term.
        kernel: for the `gp` terms that name none: "se", "ou", "matern12", "matern32", "matern52"
            or "rq".
        exact: use the dense O(n³) GP in place of the basis approximation.
        offset: an array or a column name, added to any `offset()` terms.
        trials: an array or a column name, for the binomial likelihoods.
        ranges: column → (low, high), to widen its domain for forecasts.
        se: an array or a column name, for a known noise sd on each row.
        weights: an array or a column name, to multiply each row's log likelihood.

    The other arguments are as for `fit`.
    """
    parsed = parse(formula)
    whole = Table(data)
    family = family_of(likelihood)
    require_aligned(
        {"data": data, "offset": offset, "trials": trials, "se": se, "weights": weights}
    )
    if parsed.response is None:
        raise FormulaError('The formula needs a response before the ~, as in "y ~ gp(x)".')
    if not (parsed.terms or parsed.intercept):
        raise FormulaError(
            "The formula has neither a term nor an intercept, so there is nothing to fit."
        )
    response, y, bound = _response(parsed, whole, family)
    if bound is not None:
        if trials is not None:
            raise ValueError("cbind(successes, failures) gives the trials already. Drop trials=.")
        trials = bound
    # A row that is skipped need not lie in the domain of any function.
    whole.needed = ~np.isnan(y).reshape(len(y), -1).any(axis=1)
    if weights is not None:
        whole.needed &= vector(read_extra(whole, weights, "weights"), "weights", len(y)) > 0
    _require_no_totals(parsed, whole, whole.needed)
    if prior_set != "lgpr":
        answered = np.flatnonzero(whole.needed)
        y = np.array(y)
        for rows_lacking in _strays(parsed, whole.take(answered)).values():
            if not rows_lacking.all():
                y[answered[rows_lacking]] = np.nan
                whole.needed[answered[rows_lacking]] = False

    offsets: list[Any] = [*parsed.offsets, *([offset] if isinstance(offset, str) else [])]
    known = vector(0.0 if offset is None or isinstance(offset, str) else offset, "offset", len(y))
    if parsed.offsets and offset is not None:
        given = read_offset(whole, [offset]) if isinstance(offset, str) else known
        require_once(np.asarray(given), read_offset(whole, parsed.offsets))
    needs_offset = bool(np.any(known[whole.needed]))
    known = known + (read_offset(whole, offsets) if offsets else 0)
    columns = {"trials": trials, "se": se, "weights": weights}
    extras = Extras(known, *(read_extra(whole, value, name) for name, value in columns.items()))
    observed, kept = Observed.checked(Rows(np.empty((len(y), 0)), ()), y, extras, family, response)
    summary = moments_of(observed, family)
    table = whole.take(np.flatnonzero(kept))

    with in_float64():
        encoding, terms = build(
            parsed,
            table,
            whole,
            kernel=kernel,
            with_priors=list(map(str, priors or ())),
            ranges=ranges,
            weights=observed.weights,
        )
        expressions = {
            name: with_readings(tree, lambda source: reading_of(whole.column(source)))
            for name, tree in whole.expressions.items()
        }
        encoding = replace(encoding, expressions=expressions)
        if prior_set == "lgpr":
            encoding = _with_strays(encoding, _strays(parsed, table))
        arrays = encoding.arrays(table)
        rows = encoding.rows(arrays, len(table), coded=True)
        observed = replace(observed, rows=rows, needs_offset=needs_offset)
        terms = replace(terms, expansion=None, requests=()) if exact else terms
        method = _default_method(terms, priors) if method is None else method
        fields = fit_rows(
            terms, observed, summary, Options(family, method, priors, prior_set, optimizer, key)
        )
    labels = [
        f"`{t.label}`" if not encoding.mask(t.label).any() or t.label == "intercept" else t.label
        for t in parsed.terms
    ]
    return FormulaFit(
        *fields,
        _formula=formula,
        _labels=tuple(labels),
        _encoding=encoding,
        _arrays=arrays,
        _offsets=tuple(name if isinstance(name, str) else name.text for name in offsets),
        _trials=trials if isinstance(trials, str) else None,
        _se=se if isinstance(se, str) else None,
    )
