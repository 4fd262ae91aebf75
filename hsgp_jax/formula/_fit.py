"""The fit of a formula: predictions, components and relevances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np

from .._arrays import Params, Values, require_finite, take, whole_number
from ..inference._posterior import Key, generator
from ..likelihoods._continuous import Gaussian
from ..likelihoods._custom import Custom
from ..regression._fit import LinearFit
from ..regression._format import read_fitted, read_variables
from ..regression.model._design import Rows
from ..regression.model._observed import Extras
from ..regression.predictive._basis import BasisPredictor
from ..regression.predictive._centered import (
    KnownTransfers,
    Transfers,
    net_means,
    net_posterior,
)
from ..regression.predictive._kriging import KnotPredictor
from ..regression.predictive._prediction import Prediction
from ..reporting._plot import Figure
from ..saving._archive import Document
from ..saving._priors import PriorReader
from ..saving._records import Record
from ..tables._expression import sources
from ..tables._table import Table, suggestion
from ..tables._variable import Variable
from ._centering import Centering
from ._derivative import derivative_rows
from ._encoding import Effect, Encoding, Projection
from ._parse import parse
from ._plot import plot_components
from ._slopes import at_zero, entries
from ._syntax import compact
from ._variables import SOURCE

_RELEVANCE_DRAWS = 500
_ABSENT = "`absent"
_COLUMN = Record(Effect, term="term", product_of="parts", minus="center")
_PROJECTION = Record(Projection, from_columns="columns", lower_columns="lower", times="weights")
_TRANSFERS = Record(KnownTransfers, moves="moves", means="means", covariances="covariances")


def _variance(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.average((values - np.average(values, 1, weights)[:, None]) ** 2, 1, weights)


def read_offset(table: Table, names: Any) -> np.ndarray | None:
    columns = [table.column(name).numbers("so it cannot be an offset.") for name in names]
    return np.sum(columns, axis=0) if columns else None


def read_extra(table: Table, value: object, name: str) -> Any:
    """The argument `name`, or the column that it names."""
    if isinstance(value, str):
        return table.column(value).numbers(f"so it cannot be the {name}.")
    return value


@dataclass(frozen=True, eq=False, repr=False)
class FormulaFit(LinearFit):
    """What `regress` returns. A term's label is its text without spaces."""

    _formula: str
    _labels: tuple[str, ...]
    _encoding: Encoding
    _arrays: dict[str, np.ndarray]
    _offsets: tuple[str, ...]
    _trials: str | None
    _se: str | None = None
    # From a file that cannot give them from its rows.
    _known_transfers: KnownTransfers | None = None

    @cached_property
    def _centering(self) -> Centering:
        self._predictor.require("components(center=True)")
        if not self._has_rows:
            raise ValueError(
                "Components are centered over the fitted rows, but this fit was saved with "
                "rows=False. Pass the rows to predict at, and center=False."
            )
        fitted = self._predictor, self._posterior, self._fitted(), self._arrays
        return Centering(self._design, self._encoding, *fitted)

    @property
    def _transfers(self) -> Transfers | KnownTransfers:
        return self._known_transfers or self._centering.reported

    def _named(self, fitted: np.ndarray) -> dict[str, np.ndarray]:
        """Name → (draws,), from (draws, p) coefficients of the fitted columns."""
        reported = self._encoding.reported(fitted).T
        values = dict(zip(self._design.coefficients, reported, strict=True))
        named = self._reported(values)
        if self._encoding.centers.any():
            # Even if it was fixed, that was at the columns' means, and not where they are zero.
            named["intercept"] = values["intercept"]
        return named

    @property
    def _coefficient_draws(self) -> dict[str, np.ndarray]:
        design = self._design
        posterior = self._posterior
        if not design.coefficients:
            return {}
        if not len(self._transfers.moves):
            index, weights = posterior.leading(len(design.coefficients))
            return self._named(design.coefficient_values(posterior.hyper, index, weights))
        net = net_posterior(design, posterior, self._transfers)
        return self._named(net.sample(generator(posterior.seed), None)[1])

    @property
    def levels(self) -> dict[str, list[Any]]:
        """What each entry belongs to: a level for `het` and `shift`, a column for random slopes."""
        pairs = zip(self._design.slots, self._encoding.keys, strict=True)
        return {
            name: list(self._encoding.variables[keys[-1]].labels)
            for slots, keys in pairs
            for kind, name in slots
            if kind in ("het", "shift")
        } | entries(self._design, self._encoding)

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        draws = {
            name: v.reshape(-1, *v.shape[2:]) for name, v in self._posterior.hyper_draws.items()
        }
        return at_zero(self._design, draws) | self._coefficient_draws

    def _derived_estimates(self) -> Params:
        estimates = take(at_zero(self._design, take(self._posterior.estimate, None)), 0)
        if self.method == "nuts":
            estimates = {name: self._derived[name].mean(axis=0) for name in estimates}
        means = self._named(net_means(self._design, self._posterior, self._transfers))
        return estimates | {name: self._posterior.probabilities @ v for name, v in means.items()}

    def _keys(self, mask: np.ndarray) -> set[str]:
        """Of the arrays that the terms in `mask` read."""
        encoding = self._encoding
        design = self._design
        fixed, random = np.split(mask, [len(encoding.effects)])
        keys = {key for effect in compress(encoding.effects, fixed) for key, _ in effect.parts}
        keys |= {
            key for term in compress(design.terms, random) for i in term for key in encoding.keys[i]
        }
        return keys | ({key + SOURCE for key in self._sources(keys)} & encoding.variables.keys())

    def _arrays_at(self, table: Table, mask: np.ndarray) -> dict[str, np.ndarray]:
        """The encoded columns, of which only those are read that the terms in `mask` need."""
        encoding = self._encoding
        design = self._design
        keys = self._keys(mask)
        arrays = encoding.arrays(table, keys)
        # What no term reads may be anything that the basis takes.
        waves = design.expansion.waves() if design.expansion else ()
        middles = {encoding.keys[i][axis]: getattr(wave, "center", 0.0) for i, axis, wave in waves}
        for key in encoding.variables.keys() - keys:
            arrays[key] = np.full(
                len(table), middles.get(key, 0.0) * (encoding.variables[key].role == "number")
            )
        return arrays

    def _sources(self, keys: set[str]) -> set[str]:
        """The table's columns that the arrays `keys` are made of."""
        columns = (self._encoding.variables[key].column for key in keys)
        trees = (self._encoding.expressions.get(name, ("column", name)) for name in columns)
        return {source for tree in trees for source in sources(tree)}

    def _rows_at(self, table: Table, mask: np.ndarray) -> Rows:
        coded = isinstance(self._predictor, KnotPredictor)
        return self._encoding.rows(self._arrays_at(table, mask), len(table), coded)

    def _encode(self, x: Values, mask: np.ndarray | None = None) -> tuple[Rows, np.ndarray | None]:
        table = self._encoding.table(x)
        rows = self._rows_at(table, self._design.full_mask if mask is None else mask)
        offset = read_offset(table, self._offsets)
        if offset is not None:
            require_finite(offset, " + ".join(self._offsets))
        return rows, offset

    def _masked(self, rows: Rows, mask: np.ndarray) -> tuple[Rows, np.ndarray]:
        """A coefficient that is left out counts as 0, with the columns as the formula has them."""
        encoding = self._encoding
        kept, random = np.split(mask, [len(encoding.effects)])
        if kept.all() or not (encoding.centers.any() or encoding.projections):
            return rows, mask
        columns = encoding.without(rows.columns, kept)
        return rows._replace(columns=columns), np.r_[np.ones_like(kept), random]

    def _without(self, exclude: str | Sequence[str] | None) -> np.ndarray:
        """The mask that leaves out some terms, which are given by label or as in the formula."""
        mask = self._design.full_mask
        labels = [*self._labels, "intercept"]
        for text in [exclude] if isinstance(exclude, str) else exclude or ():
            known = compact(text) in labels or text.startswith("s(")
            for label in (
                [compact(text)] if known else [t.label for t in parse(f"~{text}").terms] or [text]
            ):
                if label not in labels:
                    raise ValueError(
                        f"exclude names {label!r}, which is no term of this fit."
                        f"{suggestion(label, labels)} Its terms are {', '.join(self._labels)}."
                    )
                mask *= 1 - self._encoding.mask(label)
        return mask

    @property
    def _absences(self) -> dict[str, np.ndarray]:
        """For each column that masks a term, how many fitted rows lack it, if any do."""
        masks = {
            key: v.column for key, v in self._encoding.variables.items() if v.role == "present"
        }
        counts = {f"{name}{_ABSENT}": np.sum(self._arrays[key] == 0) for key, name in masks.items()}
        # A fit that was saved without its rows has only these counts.
        counts = {key: self._arrays.get(key, np.array([n])) for key, n in counts.items()}
        return {key: n for key, n in counts.items() if n[0]}

    def _document(self, rows: bool) -> Document:
        encoding = self._encoding
        shared = self._shared_document(encoding.variables, rows)
        transfers = self._known_transfers if rows else self._transfers
        return shared | {
            "type": "regress",
            "inputs": self._arrays if rows else take(self._arrays, slice(0)) | self._absences,
            "formula": self._formula,
            "labels": self._labels,
            "coefficient_columns": list(map(_COLUMN.write, encoding.effects)),
            "projections": list(map(_PROJECTION.write, encoding.projections)),
            "term_means": transfers and _TRANSFERS.write(transfers),
            "kernel_terms": encoding.labels,
            "factor_inputs": encoding.keys,
            "computed_columns": encoding.expressions,
            "named_columns": {"offset": self._offsets, "trials": self._trials, "se": self._se},
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        effects = tuple(map(_COLUMN.read, document["coefficient_columns"]))
        terms = (document["kernel_terms"], document["factor_inputs"])
        inputs = document["inputs"]
        projections = tuple(map(_PROJECTION.read, document["projections"]))
        variables = read_variables(document)
        encoding = Encoding(variables, effects, *terms, document["computed_columns"], projections)
        coded = document["representation"]["type"] == "knots"
        fitted = read_fitted(
            document, priors, encoding.rows(inputs, len(document["rows"]["y"]), coded)
        )
        offsets, trials, se = (document["named_columns"][n] for n in ("offset", "trials", "se"))
        transfers = document["term_means"] and _TRANSFERS.read(document["term_means"])
        text = document["formula"], document["labels"]
        return cls(*fitted, *text, encoding, inputs, offsets, trials, se, transfers)

    def _variable(self, factor: int, axis: int) -> Variable:
        return self._encoding.variables[self._encoding.keys[factor][axis]]

    def predict(
        self,
        data: Any = None,
        kind: str = "latent",
        *,
        offset: Any = None,
        trials: Any = None,
        se: Any = None,
        exclude: str | Sequence[str] | None = None,
    ) -> Prediction:
        """The posterior at the rows of `data`, by default the fitted ones.

        `kind` is "latent", "mean" (through the inverse link) or "observation" (with noise). Any
        offset, trials or `se` that was a column in the fit is read from `data`. A new level of
        `(1|g)`, `categ(g)` or `by=g` is a draw from the prior; of any other term it is an error.

        `exclude` leaves out terms, such as "(1|id)" for the curve of a typical subject, by
        setting them to zero. `data` then needs none of the columns that only they read.
        """

        def given(value: object, fitted: str | None, name: str) -> Any:
            if data is None or kind != "observation":
                return None if isinstance(value, str) else value
            table = self._encoding.table(data)
            tree = self._encoding.expressions.get(fitted or "")
            if value is None and tree and not all(source in table for source in sources(tree)):
                return None
            return read_extra(table, fitted if value is None else value, name)

        trials = given(trials, self._trials, "trials")
        se = given(se, self._se, "se")
        return self._predict(data, kind, Extras(offset, trials, se), mask=self._without(exclude))

    def contrast(
        self, a: Values, b: Values, *, exclude: str | Sequence[str] | None = None
    ) -> Prediction:
        """The posterior of η(a) - η(b), for each pair of rows of two tables of equal length.

        What the two share cancels, so its interval is not that of two predictions taken apart.
        The mean is exact, and the sd comes from 4,000 joint draws. `exclude` is as for `predict`.
        """
        first = self.predict(a, exclude=exclude)
        encoding = self._encoding.with_levels_of(a, self._keys(self._without(exclude)))
        second = replace(self, _encoding=encoding).predict(b, exclude=exclude)
        return self._contrast(first, second)

    def prior_predictive(
        self,
        data: Values | None = None,
        kind: str = "observation",
        *,
        offset: Values | None = None,
        trials: Values | None = None,
        key: Key = None,
        n: int = 100,
        se: Values | None = None,
    ) -> np.ndarray:
        """`n` draws from the priors alone, (n, rows), in this fit's basis. See `predict`."""
        return self._prior_draws(
            self.predict(data, kind, offset=offset, trials=trials, se=se), key, n
        )

    def derivative(
        self,
        x: Values | None = None,
        wrt: str | None = None,
        order: int = 1,
        *,
        exclude: str | Sequence[str] | None = None,
    ) -> Prediction:
        """The posterior of the latent function's derivative at the rows of `x`, or the fitted ones.

        It is in the data's units, which for dates is per day, and leaves any offset out. `wrt` is a
        column's name, unless the `gp` terms read just one; or a computed one, such as "log(x)".
        `exclude` is as for `predict`.
        """
        encoding = self._encoding
        order = whole_number(order, "order")
        mask = self._without(exclude)
        if x is None:
            arrays = self._arrays
            n = len(self._fitted().y)
        else:
            table = encoding.table(x)
            arrays = self._arrays_at(table, mask)
            n = len(table)
        rows, scales = derivative_rows(self._design, encoding, arrays, n, wrt, order, mask)
        return self._derivative(rows, x is None, scales)

    def _component(self, rows: Rows, *labels: str, center: bool = False) -> Prediction:
        if center:
            return Prediction(self._centering.component(labels[0], rows), self._family, "latent")
        mask = np.sum([self._encoding.mask(label) for label in labels], axis=0)
        return self._without_offset(rows, "latent", mask)

    @property
    def _can_center(self) -> bool:
        """All can but a fit that was saved in format 1, or by "joint_map" with no covariance."""
        return not isinstance(self._predictor, BasisPredictor)

    def components(
        self,
        data: Values | None = None,
        *,
        center: bool = True,
        exclude: str | Sequence[str] | None = None,
    ) -> dict[str, Prediction]:
        """Label → that term's `Prediction` on the latent scale, at `data` or the fitted rows.

        With "intercept" and the offset they add up to `predict`. Each draw of a term f is
        f(x) - Σ w_i f(x_i) / Σ w_i, over the fitted rows and their weights, and "intercept" has all
        those means. That takes away the term's level, which the data hardly determine, and leaves
        the uncertainty of its shape. Where a fixed factor has a curve for each level, each is
        centered, and the factor has their means. `center=False` gives the terms as fitted.

        `exclude` leaves out terms, and `data` then needs none of the columns that only they read.
        """
        encoding = self._encoding
        center = center and self._can_center
        mask = self._without(exclude)
        if data is None:
            rows = self._fitted().rows
        else:
            fixed, random = np.split(mask, [len(encoding.effects)])
            read = np.r_[encoding.with_lower_orders(fixed), random]
            rows = self._rows_at(encoding.table(data), read)
            self._check_domain(rows)
        labels = ["intercept"] * (center or "intercept" in self._design.coefficients)
        labels += [label for label in self._labels if mask @ encoding.mask(label)]
        return {label: self._component(rows, label, center=center) for label in labels}

    @cached_property
    def _relevances(self) -> np.ndarray:
        """Each term's relevance and then the noise's, averaged over the posterior."""
        data = self._fitted()
        posterior = self._posterior
        family = self._family
        if isinstance(family, Custom):
            raise ValueError(
                f"relevances() needs the residuals of the response, which {family._name} does not "
                "define. Compare the variances of components()."
            )
        index = np.arange(len(posterior.probabilities))
        z = posterior.latent
        probabilities = posterior.probabilities
        whole = self._latent(data.rows, data.offset)
        if posterior.conditional_means is not None:
            z = posterior.conditional_means
        elif family is not Gaussian and posterior.covariances is not None:
            index, z = whole.sample(generator(None), _RELEVANCE_DRAWS)
            probabilities = np.full(len(z), 1 / len(z))
        y = data.y if data.trials is None else data.y / np.maximum(data.trials, 1)
        w = np.ones(len(y)) if data.weights is None else data.weights
        counted = slice(None) if data.trials is None else data.trials > 0
        plain = self.components(center=False)
        components = {label: component._latent for label, component in plain.items()}
        total = np.zeros(len(self._labels) + 1)
        step = max(1, 2**22 // (len(y) * len(components)))
        for part in (slice(start, start + step) for start in range(0, len(z), step)):
            values = {
                label: component.values(index[part], z[part])
                for label, component in components.items()
            }
            h = family._inverse_link(sum(values.values(), data.offset))[:, counted]
            residual = np.average((y[counted] - h) ** 2, 1, w[counted])
            fitted = _variance(h, w[counted])
            noise = residual / (residual + fitted) if self._labels else np.ones(len(h))
            variances = np.reshape(
                [_variance(values[label], w) for label in self._labels], (-1, len(h))
            )
            explained = (1 - noise) * variances / np.maximum(variances.sum(axis=0), 1e-300)
            total += np.vstack([explained, noise]) @ probabilities[part]
        return total

    def relevances(self) -> dict[str, float]:
        """Label → the share of the response's variance that it explains; "noise" has the rest.

        In each draw the noise gets RSS / (RSS + ESS), of the residual and the explained sums of
        squares. The terms share the rest in proportion to their variances over the fitted rows.
        With a Gaussian likelihood a draw is, as in lgpr, the mean given some hyperparameters.
        """
        return dict(zip([*self._labels, "noise"], self._relevances.tolist(), strict=True))

    def select(self, threshold: float = 0.95) -> list[str]:
        """The labels "noise", then terms by falling relevance, until they reach `threshold`."""
        if not 0 < threshold <= 1:
            raise ValueError(
                f"threshold must lie between 0 and 1, such as 0.95; got {threshold!r}."
            )
        relevances = self.relevances()
        chosen = ["noise"]
        for label in sorted(self._labels, key=relevances.__getitem__, reverse=True):
            if sum(relevances[other] for other in chosen) < threshold:
                chosen.append(label)
        return chosen

    def plot(self, *, level: float = 0.9, center: bool = True) -> Figure:
        """Draw each component with its interval, and return the figure (the `plot` extra).

        `center` is as for `components`. A term of two inputs is drawn as maps of its mean and its
        sd, with the intercept added. A periodic term shows one period.
        """
        return plot_components(self, level, center and self._can_center)

    def _describe(self, level: float) -> list[str]:
        absences = [
            f"{key.removesuffix(_ABSENT)} is missing in {count:,} rows, where its terms are 0"
            for key, (count,) in self._absences.items()
        ]
        named = entries(self._design, self._encoding).items()
        slopes = [f"{name} is of {', '.join(each)}" for name, each in named if name.endswith(".sd")]
        return [self._formula, *super()._describe(level), *absences, *slopes]
