"""The fit of a formula: predictions, components and relevances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._arrays import Params, Values, require_finite, take, whole_number
from ..inference._posterior import Key, generator
from ..likelihoods._custom import CustomFamily
from ..regression._fit import LinearFit
from ..regression._format import read_fitted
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
from ..tables._table import DataTable
from ..tables._variable import Variable
from ._centering import Centering
from ._derivative import derivative_rows
from ._format import ABSENT_SUFFIX, TRANSFERS, absences, read_encoding, write_encoding
from ._new_rows import ByLabel, arrays_at, extra_at, keys_read_by, mask_without
from ._plot import plot_components
from ._relevance import relevances
from .model._encoding import Encoding
from .model._slopes import entry_names, slopes_at_zero
from .model._variables import read_offset


@dataclass(frozen=True, eq=False, repr=False)
class FormulaFit(LinearFit):
    """What `regress` returns. A term's label is its text without spaces.

    Example:
        rng = np.random.default_rng(0)
        age, dose = rng.uniform(0, 10, (2, 200))
        y = np.sin(age) + 0.2 * dose + 0.3 * rng.normal(size=200)
        fit = hs.regress("y ~ gp(age) + dose", {"age": age, "dose": dose, "y": y})

        prediction = fit.predict({"age": [2.0, 5.0], "dose": [1.0, 1.0]})
        lower, upper = prediction.interval(0.9)  # (2,) each
        shares = fit.relevances()  # for "gp(age)", "dose" and "noise"
    """

    _formula: str
    _labels: tuple[str, ...]
    _encoding: Encoding
    # The encoded arrays of the fitted rows.
    _arrays: dict[str, np.ndarray]
    # The names of the columns that gave these in the fit, to be read from new tables too.
    _offsets: tuple[str, ...]
    _trials: str | None
    _se: str | None = None
    # From a file that cannot give them from its rows.
    _known_transfers: KnownTransfers | None = None

    @property
    def levels(self) -> dict[str, list[Any]]:
        """What each entry belongs to: a level for `het` and `shift`, a column for random slopes."""
        encoding = self._encoding
        levels = {}
        for slots, keys in zip(self._design.slots, encoding.keys, strict=True):
            for kind, name in slots:
                if kind in ("het", "shift"):
                    levels[name] = list(encoding.variables[keys[-1]].labels)
        return levels | entry_names(self._design, encoding)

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
        """Return the posterior at the rows of a table.

        A new level of `(1|g)`, `categ(g)` or `by=g` is a draw from the prior. Of any other term it
        is an error. Any offset, trials or `se` that was a column in the fit is read from `data`.

        Args:
            data: a table of n rows. By default, the fitted ones.
            kind: "latent", "mean" (through the inverse link) or "observation" (with noise).
            offset: (n,) to add to the linear predictor.
            trials: (n,) or a column name, for observations of a binomial likelihood.
            se: (n,) or a column name, for a known noise sd of each observation.
            exclude: terms to set to zero, such as "(1|id)" for the curve of a typical subject.
                `data` then needs none of the columns that only they read.

        Returns:
            A `Prediction` of shape (n,).
        """
        if data is not None and kind == "observation":
            table = self._encoding.table(data)
            trials = extra_at(self._encoding, table, trials, self._trials, "trials")
            se = extra_at(self._encoding, table, se, self._se, "se")
        else:
            trials = None if isinstance(trials, str) else trials
            se = None if isinstance(se, str) else se

        extras = Extras(offset, trials, se)
        return self._predict(data, kind, extras, mask=self._mask_without(exclude))

    def contrast(
        self, a: Values, b: Values, *, exclude: str | Sequence[str] | None = None
    ) -> Prediction:
        """Return the posterior of the difference η(a) - η(b) between two linear predictors.

        What the two share cancels, so its interval is not that of two predictions taken apart.

        Args:
            a: a table of n rows.
            b: another, whose rows are paired with those in order.
            exclude: as for `predict`.

        Returns:
            A `Prediction` of shape (n,). Its mean is exact, and its sd is from 4,000 joint draws.
        """
        first = self.predict(a, exclude=exclude)

        # A level that is new in both tables is one level only if it has one name.
        keys = keys_read_by(self._design, self._encoding, self._mask_without(exclude))
        encoding = self._encoding.with_levels_of(a, keys)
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
        """Draw from the priors alone, in this fit's basis. Other arguments are as for `predict`.

        Args:
            key: a seed or a JAX key.
            n: the number of draws.

        Returns:
            The draws, of shape (n, rows).
        """
        prediction = self.predict(data, kind, offset=offset, trials=trials, se=se)
        return self._prior_draws(prediction, key, n)

    def derivative(
        self,
        x: Values | None = None,
        wrt: str | None = None,
        order: int = 1,
        *,
        exclude: str | Sequence[str] | None = None,
    ) -> Prediction:
        """Return the posterior of the latent function's derivative, which leaves any offset out.

        Args:
            x: a table of n rows. By default, the fitted ones.
            wrt: the column to differentiate by, which may be a computed one such as "log(x)". It
                can be left out if the `gp` terms read just one.
            order: the order of the derivative.
            exclude: as for `predict`.

        Returns:
            A `Prediction` of shape (n,), in the data's units. For dates that is per day.
        """
        encoding = self._encoding
        order = whole_number(order, "order")
        mask = self._mask_without(exclude)

        if x is None:
            arrays = self._arrays
            row_count = len(self._fitted().y)
        else:
            table = encoding.table(x)
            arrays = arrays_at(self._design, self._encoding, table, mask)
            row_count = len(table)

        rows, scales = derivative_rows(self._design, encoding, arrays, row_count, wrt, order, mask)
        return self._derivative(rows, x is None, scales)

    def components(
        self,
        data: Values | None = None,
        *,
        center: bool = True,
        exclude: str | Sequence[str] | None = None,
    ) -> dict[str, Prediction]:
        """Return the posterior of each term on its own, on the latent scale.

        Each draw of a centered term f is f(x) - Σ w_i f(x_i) / Σ w_i, over the fitted rows and
        their weights, and "intercept" has all those means. That takes away the term's level, which
        the data hardly determine, and leaves the uncertainty of its shape. Where a fixed factor has
        a curve for each level, each is centered, and the factor has their means.

        Args:
            data: a table of n rows. By default, the fitted ones.
            center: whether to center the terms, or else give them as fitted.
            exclude: terms to leave out. `data` then needs none of the columns that only they read.

        Returns:
            Label → a `Prediction` of shape (n,). With the offset they add up to `predict`.
        """
        encoding = self._encoding
        center = center and self._can_center
        mask = self._mask_without(exclude)

        if data is None:
            rows = self._fitted().rows
        else:
            fixed_mask, kernel_mask = encoding.split(mask)
            needed = np.concatenate([encoding.with_lower_orders(fixed_mask), kernel_mask])
            rows = self._rows_at(encoding.table(data), needed)
            self._check_domain(rows)

        labels = [label for label in self._labels if mask @ encoding.mask(label)]
        if center or "intercept" in self._design.coefficients:
            labels.insert(0, "intercept")
        return ByLabel({label: self._component(rows, label, center=center) for label in labels})

    def relevances(self) -> dict[str, float]:
        """Return the share of the response's variance that each term explains.

        In each draw the noise gets RSS / (RSS + ESS), of the residual and the explained sums of
        squares. The terms share the rest in proportion to their variances over the fitted rows.
        With a Gaussian likelihood a draw is, as in lgpr, the mean given some hyperparameters.

        Returns:
            Label → share, and then "noise" → the rest. They add up to 1.
        """
        return dict(zip([*self._labels, "noise"], self._relevances.tolist(), strict=True))

    def select(self, threshold: float = 0.95) -> list[str]:
        """Return the fewest terms whose relevances, with that of the noise, reach a threshold.

        Args:
            threshold: a share of the response's variance, above 0 and at most 1.

        Returns:
            "noise", and then the labels of those terms by falling relevance.
        """
        if not 0 < threshold <= 1:
            raise ValueError(
                f"threshold must lie between 0 and 1, such as 0.95; got {threshold!r}."
            )

        shares = self.relevances()
        chosen = ["noise"]
        for label in sorted(self._labels, key=lambda label: shares[label], reverse=True):
            if sum(shares[other] for other in chosen) < threshold:
                chosen.append(label)
        return chosen

    def plot(self, *, level: float = 0.9, center: bool = True) -> Figure:
        """Draw each component with its interval. This needs the `plot` extra.

        A term of two inputs is drawn as maps of its mean and its sd, with the intercept added. A
        periodic term shows one period.

        Args:
            level: the probability of the intervals.
            center: as for `components`.

        Returns:
            The Matplotlib figure.
        """
        return plot_components(self, level, center and self._can_center)

    # New tables.

    def _mask_without(self, exclude: str | Sequence[str] | None) -> np.ndarray:
        return mask_without(self._design, self._encoding, self._labels, exclude)

    def _rows_at(self, table: DataTable, mask: np.ndarray) -> Rows:
        arrays = arrays_at(self._design, self._encoding, table, mask)
        coded = isinstance(self._predictor, KnotPredictor)
        return self._encoding.rows(arrays, len(table), coded)

    def _encode(self, x: Values, mask: np.ndarray | None = None) -> tuple[Rows, np.ndarray | None]:
        table = self._encoding.table(x)
        rows = self._rows_at(table, self._design.full_mask if mask is None else mask)

        offset = read_offset(table, self._offsets)
        if offset is not None:
            require_finite(offset, " + ".join(self._offsets))
        return rows, offset

    def _masked(self, rows: Rows, mask: np.ndarray) -> tuple[Rows, np.ndarray]:
        """Return rows and a mask that set the coefficients of the formula's own columns to 0."""
        encoding = self._encoding
        fixed_mask, kernel_mask = encoding.split(mask)
        columns_were_changed = encoding.centers.any() or encoding.projections
        if fixed_mask.all() or not columns_were_changed:
            return rows, mask

        rows = rows._replace(columns=encoding.without(rows.columns, fixed_mask))
        return rows, np.concatenate([np.ones_like(fixed_mask), kernel_mask])

    def _variable(self, factor: int, axis: int) -> Variable:
        return self._encoding.variables[self._encoding.keys[factor][axis]]

    # Components.

    @property
    def _can_center(self) -> bool:
        """All can but a fit that was saved in format 1, or by "joint_map" with no covariance."""
        return not isinstance(self._predictor, BasisPredictor)

    @cached_property
    def _centering(self) -> Centering:
        self._predictor.require("components(center=True)")
        if not self._has_rows:
            raise ValueError(
                "Components are centered over the fitted rows, but this fit was saved with "
                "rows=False. Pass the rows to predict at, and center=False."
            )
        return Centering(
            self._design,
            self._encoding,
            self._predictor,
            self._posterior,
            self._fitted(),
            self._arrays,
        )

    def _component(self, rows: Rows, *labels: str, center: bool = False) -> Prediction:
        """Return the sum of some terms as fitted, or a single one centered."""
        if center:
            (label,) = labels
            return Prediction(self._centering.component(label, rows), self._family, "latent")

        mask = np.sum([self._encoding.mask(label) for label in labels], axis=0)
        return self._without_offset(rows, "latent", mask)

    @cached_property
    def _relevances(self) -> np.ndarray:
        data = self._fitted()
        family = self._family
        if isinstance(family, CustomFamily):
            raise ValueError(
                f"relevances() needs the residuals of the response, which {family._name} does not "
                "define. Compare the variances of components()."
            )

        predictor = self._latent(data.rows, data.offset)
        predictions = self.components(center=False)
        components = {label: prediction._latent for label, prediction in predictions.items()}
        return relevances(data, self._posterior, family, predictor, components, self._labels)

    # The parameters as they are reported.

    @property
    def _transfers(self) -> Transfers | KnownTransfers:
        """What the means of the kernel's terms add to the coefficients."""
        return self._known_transfers or self._centering.reported

    def _named_coefficients(self, fitted: np.ndarray) -> dict[str, np.ndarray]:
        """Return name → (draws,), from (draws, p) coefficients of the fitted columns."""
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

        if len(self._transfers.moves):
            net = net_posterior(design, posterior, self._transfers)
            _, draws = net.sample(generator(posterior.seed), None)
        else:
            index, weights = posterior.leading(len(design.coefficients))
            draws = design.coefficient_values(posterior.hyper, index, weights)
        return self._named_coefficients(draws)

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        by_chain = self._posterior.hyper_draws
        pooled = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in by_chain.items()}
        return slopes_at_zero(self._design, pooled) | self._coefficient_draws

    def _derived_estimates(self) -> Params:
        posterior = self._posterior
        as_one_draw = take(posterior.estimate, None)
        estimates = take(slopes_at_zero(self._design, as_one_draw), 0)
        if self.method == "nuts":
            estimates = {name: self._derived[name].mean(axis=0) for name in estimates}

        component_means = net_means(self._design, posterior, self._transfers)
        for name, means in self._named_coefficients(component_means).items():
            estimates[name] = posterior.probabilities @ means
        return estimates

    def _describe(self, level: float) -> list[str]:
        lines = [self._formula, *super()._describe(level)]
        for key, (count,) in absences(self._encoding, self._arrays).items():
            column = key.removesuffix(ABSENT_SUFFIX)
            lines.append(f"{column} is missing in {count:,} rows, where its terms are 0")
        for name, entries in entry_names(self._design, self._encoding).items():
            if name.endswith(".sd"):
                lines.append(f"{name} is of {', '.join(entries)}")
        return lines

    # Saving.

    def _document(self, rows: bool) -> Document:
        encoding = self._encoding
        shared = self._shared_document(encoding.variables, rows)
        if rows:
            inputs = self._arrays
            transfers: Transfers | KnownTransfers | None = self._known_transfers
        else:
            inputs = take(self._arrays, slice(0)) | absences(self._encoding, self._arrays)
            transfers = self._transfers

        return shared | {
            "type": "regress",
            "inputs": inputs,
            "formula": self._formula,
            "labels": self._labels,
            **write_encoding(encoding),
            "term_means": TRANSFERS.write(transfers) if transfers else None,
            "named_columns": {"offset": self._offsets, "trials": self._trials, "se": self._se},
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        encoding = read_encoding(document)
        coded = document["representation"]["type"] == "knots"
        rows = encoding.rows(document["inputs"], len(document["rows"]["y"]), coded)
        shared_fields = read_fitted(document, priors, rows)

        named_columns = document["named_columns"]
        term_means = document["term_means"]
        return cls(
            *shared_fields,
            _formula=document["formula"],
            _labels=document["labels"],
            _encoding=encoding,
            _arrays=document["inputs"],
            _offsets=named_columns["offset"],
            _trials=named_columns["trials"],
            _se=named_columns["se"],
            _known_transfers=TRANSFERS.read(term_means) if term_means else None,
        )
