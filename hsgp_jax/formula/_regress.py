"""`regress`: a formula and a table.

The response is read and checked first, and the rows to skip are found. `_build` then turns the
formula into a kernel and columns, and the table into rows of a design. From there on the fit is
that of `regression`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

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
from ..regression.model._setup import RegressionOptions
from ..regression.model._terms import Terms
from ..tables._column import TIMES
from ..tables._expression import has_column, with_readings
from ..tables._table import DataTable, require_aligned
from ..tables._totals import require_no_total_group, require_no_total_row
from ..tables._variable import reading_of
from ._build import build
from ._fit import FormulaFit
from ._parse import parse
from ._syntax import WARPED, Formula, FormulaError, Name
from .model._encoding import Encoding
from .model._variables import read_extra, read_offset, stray_rows


class _FormulaResponse(NamedTuple):
    """The left side of a formula.

    Attributes:
        name: its first column's, for messages.
        y: (n,) its values, or (n, k) for a likelihood of several columns.
        trials: for cbind(successes, failures), their number or the name of their column.
    """

    name: str
    y: np.ndarray
    trials: str | float | None = None


def _require_something_to_fit(formula: Formula) -> None:
    if formula.response is None:
        raise FormulaError('The formula needs a response before the ~, as in "y ~ gp(x)".')
    if not formula.terms and not formula.intercept:
        raise FormulaError(
            "The formula has neither a term nor an intercept, so there is nothing to fit."
        )


def _require_response_on_left_only(formula: Formula) -> None:
    """Refuse a term that is the response, or the only column that it is computed from."""
    responses = formula.responses
    sources = {source.text for name in responses for source in name.sources}
    for name in formula.columns:
        is_successes = len(responses) > 1 and name.text == responses[0].text
        if is_successes or sources == {name.text}:
            name.fail(f"{name.text!r} is the response, so it would explain itself. Drop the term.")


def _trials_of(successes: Name, failures: Name, table: DataTable) -> str | float:
    """Return the number of trials in a cbind(), or add their column and return its name."""
    tree = ("+", successes.tree, failures.tree)

    # In cbind(s, n - s), new rows need only n.
    match failures.tree:
        case ("-", ("number", count), subtracted) if subtracted == successes.tree:
            return count
        case ("-", total, subtracted) if subtracted == successes.tree and has_column(total):
            tree = total

    trials = Name(f"{successes.text}+({failures.text})", successes.place, tree)
    table.column(trials)
    return trials.text


def _read_response(formula: Formula, table: DataTable, family: type[Family]) -> _FormulaResponse:
    _require_response_on_left_only(formula)

    columns = []
    for name in formula.responses:
        column = table.column(name)
        if column.kind in TIMES:
            name.fail(f"Column {name.text!r} holds dates; the response must be numeric.")
        use = "so it cannot be the response. Code two classes as 0 and 1."
        columns.append(column.numbers(use, booleans=True))

    first, *others = formula.responses
    if not others:
        return _FormulaResponse(first.text, columns[0])
    if family._link is None:
        return _FormulaResponse(first.text, np.column_stack(columns))
    if len(others) > 1 or not family._takes("trials"):
        others[-1].fail(
            'cbind() takes successes and failures, with likelihood="binomial" or "beta_binomial"; '
            "or else the columns of a likelihood of your own."
        )

    successes, failures = columns
    require_counts(failures, others[0].text)
    y = np.where(np.isnan(failures), np.nan, successes)
    return _FormulaResponse(first.text, y, _trials_of(first, others[0], table))


def _require_no_totals(formula: Formula, table: DataTable, kept: np.ndarray) -> None:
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


def _strays(formula: Formula, table: DataTable) -> dict[str, np.ndarray]:
    """Return, for each column of `gp` and `rw` terms, the rows that seem to lack it by accident.

    A warped term's covariate is exempt: it is meant to be missing for those without its event.
    """
    calls = [call for term in formula.terms for call in term.calls]
    exempt = {name.text for call in calls if call.function in WARPED for name in call.columns}
    names = [name for call in calls if call.function in ("gp", "rw") for name in call.columns]

    # The table learns how to compute a column only from its `Name`.
    for name in names:
        table.column(name)
    return {name.text: stray_rows(table, name.text) for name in names if name.text not in exempt}


def _skipped_strays(formula: Formula, table: DataTable, needed: np.ndarray) -> np.ndarray:
    """Return a flag for each row: whether it is `needed`, but lacks an input by accident."""
    answered = np.flatnonzero(needed)
    skipped = np.zeros(len(needed), bool)
    for is_stray in _strays(formula, table.take(answered)).values():
        # A column with no value at all gets an error of its own.
        if not is_stray.all():
            skipped[answered[is_stray]] = True
    return skipped


def _announcing_strays(encoding: Encoding, strays: dict[str, np.ndarray]) -> Encoding:
    """Return the encoding with a mark on each mask that hides such rows, so that it warns."""
    columns = {name for name, is_stray in strays.items() if is_stray.any()}
    variables = {
        key: replace(variable, stray=variable.role == "present" and variable.column in columns)
        for key, variable in encoding.variables.items()
    }
    return replace(encoding, variables=variables)


def _read_offsets(
    formula: Formula, table: DataTable, offset: Values | None, needed: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...], bool]:
    """Add up the `offset` argument and the formula's offset() terms.

    Returns:
        The (n,) sum, the names of the columns in it, and whether new rows will need an array too.
    """
    columns: list[str | Name] = list(formula.offsets)
    if isinstance(offset, str):
        columns.append(offset)
    array = vector(
        0.0 if offset is None or isinstance(offset, str) else offset, "offset", len(needed)
    )

    if formula.offsets and offset is not None:
        given = read_offset(table, [offset]) if isinstance(offset, str) else array
        require_once(np.asarray(given), read_offset(table, formula.offsets))

    total = array + (read_offset(table, columns) if columns else 0)
    names = tuple(name if isinstance(name, str) else name.text for name in columns)
    return total, names, bool(np.any(array[needed]))


def _with_expressions(encoding: Encoding, table: DataTable) -> Encoding:
    """Return the encoding with the table's computed columns, and how their sources were read."""

    def reading(source: str) -> str:
        return reading_of(table.column(source))

    expressions = {name: with_readings(tree, reading) for name, tree in table.expressions.items()}
    return replace(encoding, expressions=expressions)


def _default_method(terms: Terms, priors: GivenPriors) -> str:
    """Return "nuts" if any onset is uncertain, since it may lie between any two visits."""
    fixed = [key for key, prior in (priors or {}).items() if not isinstance(prior, Distribution)]
    for kind, name in terms.parameters():
        if kind == "shift" and not any(covers(key, name) for key in fixed):
            return "nuts"
    return "map"


def _labels(formula: Formula, encoding: Encoding) -> tuple[str, ...]:
    """Return each term's label, in backticks if a hyperparameter or the intercept has that name."""
    labels = []
    for term in formula.terms:
        is_reserved = term.label == "intercept" or not encoding.mask(term.label).any()
        labels.append(f"`{term.label}`" if is_reserved else term.label)
    return tuple(labels)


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

    Args:
        formula: the response, `~`, and terms joined by `+`. Columns may be computed, as in
            `log(x)` or `I(x^2)`, but nothing is executed.
        data: a pandas, Polars or Arrow table of n rows, or a dict of (n,) arrays. Rows with a
            missing response are skipped, and so are those that lack the input of a `gp` or `rw`
            term by accident.
        likelihood: a name such as "gaussian" or "poisson", or a `Likelihood`, as for `fit`.
        method: as for `fit`. By default it is "map", or "nuts" for a model with an `unc` term.
        kernel: for the `gp` terms that name none: "se", "ou", "matern12", "matern32", "matern52"
            or "rq".
        exact: use the dense O(n³) GP in place of the basis approximation.
        priors: name → a NumPyro distribution, or a value at which to fix it, as for `fit`.
        prior_set: the name of another set of default priors, as for `fit`.
        offset: (n,) or a column name, added to any `offset()` terms.
        trials: (n,) or a column name, for the binomial likelihoods.
        ranges: column → (low, high), to widen its domain for forecasts.
        optimizer: what searches for the mode, as for `fit`.
        key: a seed or a JAX key, for any random draws.
        se: (n,) or a column name, for a known noise sd on each row.
        weights: (n,) or a column name, to multiply each row's log likelihood.

    Returns:
        A `FormulaFit`.

    Raises:
        ValueError: if the formula cannot be read, or a column is absent or ambiguous. The message
            points to the place in the formula, or to the row.

    Example:
        rng = np.random.default_rng(0)
        age = rng.uniform(0, 10, 300)
        site = rng.integers(0, 5, 300)
        y = rng.poisson(np.exp(1 + np.sin(age) + 0.2 * site))

        fit = hs.regress("y ~ gp(age) + (1|site)", {"age": age, "site": site, "y": y}, "poisson")
        trend = fit.components()["gp(age)"].mean  # (300,)
    """
    parsed = parse(formula)
    whole = DataTable(data)
    family = family_of(likelihood)
    require_aligned(
        {"data": data, "offset": offset, "trials": trials, "se": se, "weights": weights}
    )
    _require_something_to_fit(parsed)

    response = _read_response(parsed, whole, family)
    if response.trials is not None:
        if trials is not None:
            raise ValueError("cbind(successes, failures) gives the trials already. Drop trials=.")
        trials = response.trials

    # A row that is skipped need not lie in the domain of any function. The table shares `needed`.
    y = np.array(response.y)
    needed = ~np.isnan(y).reshape(len(y), -1).any(axis=1)
    whole.needed = needed
    if weights is not None:
        needed &= vector(read_extra(whole, weights, "weights"), "weights", len(y)) > 0
    _require_no_totals(parsed, whole, needed)

    # lgpr keeps a row that lacks an input, and takes the term to be zero there.
    keeps_strays = prior_set == "lgpr"
    if not keeps_strays:
        skipped = _skipped_strays(parsed, whole, needed)
        y[skipped] = np.nan
        needed[skipped] = False

    total_offset, offset_columns, needs_offset = _read_offsets(parsed, whole, offset, needed)
    extras = Extras(
        total_offset,
        read_extra(whole, trials, "trials"),
        read_extra(whole, se, "se"),
        read_extra(whole, weights, "weights"),
    )
    no_design = Rows(np.empty((len(y), 0)), ())
    observed, kept = Observed.checked(no_design, y, extras, family, response.name)
    moments = moments_of(observed, family)
    table = whole.take(np.flatnonzero(kept))

    with in_float64():
        encoding, terms = build(
            parsed,
            table,
            whole,
            kernel=kernel,
            with_priors=[str(name) for name in priors or ()],
            ranges=ranges,
            weights=observed.weights,
        )
        encoding = _with_expressions(encoding, whole)
        if keeps_strays:
            encoding = _announcing_strays(encoding, _strays(parsed, table))
        if exact:
            terms = replace(terms, expansion=None, requests=())
        if method is None:
            method = _default_method(terms, priors)

        arrays = encoding.arrays(table)
        rows = encoding.rows(arrays, len(table), coded=True)
        observed = replace(observed, rows=rows, needs_offset=needs_offset)
        options = RegressionOptions(family, method, priors, prior_set, optimizer, key)
        shared_fields = fit_rows(terms, observed, moments, options)

    return FormulaFit(
        *shared_fields,
        _formula=formula,
        _labels=_labels(parsed, encoding),
        _encoding=encoding,
        _arrays=arrays,
        _offsets=offset_columns,
        _trials=trials if isinstance(trials, str) else None,
        _se=se if isinstance(se, str) else None,
    )
