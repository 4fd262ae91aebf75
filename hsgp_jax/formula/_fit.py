"""The fit of a formula: predictions, components and relevances."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np

from .._arrays import Params, Values, require_finite, take, whole_number
from .._plot import Figure
from ..inference._posterior import Key, generator
from ..likelihoods._continuous import Gaussian
from ..likelihoods._custom import Custom
from ..regression._fit import LinearFit
from ..regression._format import read_fitted, read_variables
from ..regression.model._design import Rows
from ..regression.model._observed import Extras
from ..regression.predictive._basis import BasisPredictor
from ..regression.predictive._kriging import KnotPredictor
from ..regression.predictive._prediction import Prediction
from ..saving._archive import Document
from ..saving._priors import PriorReader
from ..saving._records import Record
from ..tables._expression import sources
from ..tables._table import Table, suggestion
from ..tables._variable import Variable
from ._derivative import derivative_rows
from ._encoding import Effect, Encoding
from ._parse import parse
from ._plot import plot_components
from ._slopes import at_zero, entries
from ._syntax import compact

_RELEVANCE_DRAWS = 500
_ABSENT = "`absent"
_COLUMN = Record(Effect, term="term", product_of="parts", minus="center")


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
        return estimates | super()._derived_estimates()

    def _encode(self, x: Values, mask: np.ndarray | None = None) -> tuple[Rows, np.ndarray | None]:
        encoding, design = self._encoding, self._design
        fixed, random = np.split(
            design.full_mask if mask is None else mask, [len(encoding.effects)]
        )
        keys = {key for effect in compress(encoding.effects, fixed) for key, _ in effect.parts}
        keys |= {
            key for term in compress(design.terms, random) for i in term for key in encoding.keys[i]
        }
        arrays = encoding.arrays(table := encoding.table(x), keys)
        if (offset := read_offset(table, self._offsets)) is not None:
            require_finite(offset, " + ".join(self._offsets))
        # What no term reads may be anything that the basis takes.
        waves = design.expansion.waves() if design.expansion else ()
        middles = {encoding.keys[i][axis]: getattr(wave, "center", 0.0) for i, axis, wave in waves}
        for key in encoding.variables.keys() - keys:
            arrays[key] = np.full(
                len(table), middles.get(key, 0.0) * (encoding.variables[key].role == "number")
            )
        return encoding.rows(arrays, len(table), isinstance(self._predictor, KnotPredictor)), offset

    def _masked(self, rows: Rows, mask: np.ndarray) -> tuple[Rows, np.ndarray]:
        """A coefficient that is left out counts as 0, with the columns not centered."""
        effects = self._encoding.effects
        kept, centers = mask[: len(effects)], np.array([effect.center for effect in effects])
        if kept.all() or not centers.any():
            return rows, mask
        columns = (np.asarray(rows.columns) + centers) * kept - centers * kept[0]
        return rows._replace(columns=columns), np.r_[1 + 0 * kept, mask[len(kept) :]]

    def _without(self, exclude: str | Sequence[str] | None) -> np.ndarray:
        """The mask that leaves out some terms, which are given by label or as in the formula."""
        mask, labels = self._design.full_mask, [*self._labels, "intercept"]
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
        return self._shared_document(encoding.variables, rows) | {
            "type": "regress",
            "inputs": self._arrays if rows else take(self._arrays, slice(0)) | self._absences,
            "formula": self._formula,
            "labels": self._labels,
            "coefficient_columns": list(map(_COLUMN.write, encoding.effects)),
            "kernel_terms": encoding.labels,
            "factor_inputs": encoding.keys,
            "computed_columns": encoding.expressions,
            "named_columns": {"offset": self._offsets, "trials": self._trials, "se": self._se},
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        effects = tuple(map(_COLUMN.read, document["coefficient_columns"]))
        terms, inputs = (document["kernel_terms"], document["factor_inputs"]), document["inputs"]
        encoding = Encoding(read_variables(document), effects, *terms, document["computed_columns"])
        coded = document["representation"]["type"] == "knots"
        fitted = read_fitted(
            document, priors, encoding.rows(inputs, len(document["rows"]["y"]), coded)
        )
        named = [document["named_columns"][name] for name in ("offset", "trials", "se")]
        return cls(*fitted, document["formula"], document["labels"], encoding, inputs, *named)

    def _variable(self, factor: int, axis: int) -> Variable:
        return self._encoding.variables[self._encoding.keys[factor][axis]]

    def _reported(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        reported = super()._reported(values)
        effects = zip(values, self._encoding.effects, strict=True)
        centers = {name: effect.center for name, effect in effects if effect.center}
        if centers:
            # The columns were centered for the fit; the intercept is reported where they are zero.
            reported["intercept"] = values["intercept"] - sum(
                values[n] * c for n, c in centers.items()
            )
        return reported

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
            table, tree = self._encoding.table(data), self._encoding.expressions.get(fitted or "")
            if value is None and tree and not all(source in table for source in sources(tree)):
                return None
            return read_extra(table, fitted if value is None else value, name)

        trials, se = given(trials, self._trials, "trials"), given(se, self._se, "se")
        return self._predict(data, kind, Extras(offset, trials, se), mask=self._without(exclude))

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
        self, x: Values | None = None, wrt: str | None = None, order: int = 1
    ) -> Prediction:
        """The posterior of the latent function's derivative at the rows of `x`, or the fitted ones.

        It is in the data's units, which for dates is per day, and leaves any offset out. `wrt` is a
        column's name, unless the `gp` terms read just one; or a computed one, such as "log(x)".
        """
        encoding, order = self._encoding, whole_number(order, "order")
        if x is None:
            arrays, n = self._arrays, len(self._fitted().y)
        else:
            arrays, n = encoding.arrays(table := encoding.table(x)), len(table)
        rows, scales = derivative_rows(self._design, encoding, arrays, n, wrt, order)
        return self._derivative(rows, x is None, scales)

    def _component(self, rows: Rows, *labels: str, center: bool = False) -> Prediction:
        if center and labels == ("intercept",):
            return self._centered(rows, self._design.full_mask, level_only=True)
        mask = np.sum([self._encoding.mask(label) for label in labels], axis=0)
        return self._centered(rows, mask) if center else self._without_offset(rows, "latent", mask)

    def components(
        self, data: Values | None = None, *, center: bool = False
    ) -> dict[str, Prediction]:
        """Label → that term's `Prediction` on the latent scale, at `data` or the fitted rows.

        With "intercept" and the offset they add up to `predict`. Under the default prior of the
        intercept, each fixed effect is taken relative to its mean over the fitted rows.

        With `center`, each draw of a term f is f(x) - Σ w_i f(x_i) / Σ w_i, over the fitted rows
        and their weights, and "intercept" has all those means. That takes away the term's level,
        which the data hardly determine, and leaves the uncertainty of its shape.
        """
        rows = self._fitted().rows if data is None else self._encode(data)[0]
        if data is not None:
            self._check_domain(rows)
        labels = ["intercept"] * (center or "intercept" in self._design.coefficients)
        return {
            label: self._component(rows, label, center=center) for label in (*labels, *self._labels)
        }

    @cached_property
    def _relevances(self) -> np.ndarray:
        """Each term's relevance and then the noise's, averaged over the posterior."""
        data, posterior, family = self._fitted(), self._posterior, self._family
        if isinstance(family, Custom):
            raise ValueError(
                f"relevances() needs the residuals of the response, which {family._name} does not "
                "define. Compare the variances of components(center=True)."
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
        components = {label: component._latent for label, component in self.components().items()}
        total, step = np.zeros(len(self._labels) + 1), max(1, 2**22 // (len(y) * len(components)))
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
        # A fit that was saved in format 1 cannot be centered.
        return plot_components(
            self, level, center and not isinstance(self._predictor, BasisPredictor)
        )

    def _describe(self, level: float) -> list[str]:
        absences = [
            f"{key.removesuffix(_ABSENT)} is missing in {count:,} rows, where its terms are 0"
            for key, (count,) in self._absences.items()
        ]
        named = entries(self._design, self._encoding).items()
        slopes = [f"{name} is of {', '.join(each)}" for name, each in named if name.endswith(".sd")]
        return [self._formula, *super()._describe(level), *absences, *slopes]
