"""`KernelFit`, which `fit` returns: predictions, derivatives and plots at inputs like its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._arrays import Values, take, whole_number
from .._dates import to_datetime
from ..bases._waves import Sine
from ..inference._posterior import Key
from ..kernels._parts import common_period, parts
from ..likelihoods._custom import CustomFamily
from ..reporting._plot import Axes, Figure, band, figure_and_axes, maps, plane
from ..saving._archive import Document
from ..saving._priors import PriorReader
from ..tables._variable import Variable
from ._fit import LinearFit
from ._format import read_fitted, read_variables
from .model._design import Derivative, Rows
from .model._observed import Extras
from .model._reading import InputReader
from .predictive._derivative import chosen_input
from .predictive._prediction import Prediction


class _DistinctInput(NamedTuple):
    """A column of the fitted inputs, with each (factor, axis) that reads it."""

    values: np.ndarray
    readers: list[tuple[int, int]]


@dataclass(frozen=True, eq=False, repr=False)
class KernelFit(LinearFit):
    """The posterior of y ~ likelihood(link⁻¹(intercept + offset + f(x))), as `fit` returns it.

    Its methods take new inputs in the form that `fit` was given: an array, a table or a dict.

    Example:
        x = np.linspace(0, 10, 200)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
        fit = hs.fit(hs.Matern52(), x, y)
        print(fit.summary())
        values = fit.predict([2.5, 5.0]).mean
        slopes = fit.derivative([2.5, 5.0]).mean
    """

    _reader: InputReader

    def predict(
        self,
        x: Any = None,
        kind: str = "latent",
        *,
        offset: Any = None,
        trials: Any = None,
        se: Any = None,
    ) -> Prediction:
        """The posterior at new inputs, or at the fitted rows.

        Args:
            x: n inputs, in the form that `fit` was given. By default, the fitted rows.
            kind: "latent" for intercept + offset + f, "mean" for that through the inverse link, or
                "observation" for a new response with its noise.
            offset: a number or (n,). At new inputs it is zero unless it is given, and an
                observation needs it if the fit had one.
            trials: a number or (n,), for a binomial observation.
            se: a number or (n,). An observation needs it if the fit had one.

        Returns:
            A `Prediction`, whose `mean` and `std` have the shape (n,).

        Raises:
            ValueError: if an input lies outside the fit's domain, which `ranges=` widens.
        """
        return self._predict(x, kind, Extras(offset, trials, se))

    def derivative(
        self, x: Values | None = None, wrt: str | int | None = None, order: int = 1
    ) -> Prediction:
        """The posterior of the latent function's derivative ∂ᵏf/∂xᵏ, without any offset.

        Args:
            x: n inputs, in the form that `fit` was given. By default, the fitted rows.
            wrt: the name or the number of the column to differentiate by, if there are several.
            order: k.

        Returns:
            A `Prediction` with a value for each row, in the data's units. For dates that is per
            day.

        Raises:
            ValueError: if the kernel is too rough to have that derivative.
        """
        reader = self._reader
        sources = [
            [] if part.levels else reader.sources(part, width)
            for part, width in zip(self._design.parts, self._widths, strict=True)
        ]
        known = list(dict.fromkeys(source for names in sources for source in names))
        if isinstance(wrt, int | np.integer):
            wrt = reader.name(wrt)
        name = chosen_input(wrt, known, known)

        axes = []
        for names in sources:
            axes.append(tuple(axis for axis, source in enumerate(names) if source == name))

        rows = self._fitted().rows if x is None else self._encode(x)[0]
        derivative = Derivative(whole_number(order, "order"), tuple(axes), name)
        # The intercept's column differentiates to zero.
        differentiated = Rows(np.zeros_like(rows.columns), rows.inputs, derivative)
        return self._derivative(differentiated, fitted=x is None)

    def prior_predictive(
        self,
        x: Values | None = None,
        kind: str = "observation",
        *,
        offset: Values | None = None,
        trials: Values | None = None,
        key: Key = None,
        n: int = 100,
        se: Values | None = None,
    ) -> np.ndarray:
        """Draws from the priors alone, in this fit's basis.

        Args:
            x: as for `predict`, as are `kind`, `offset`, `trials` and `se`.
            key: a JAX key or an integer. Without one, results repeat.
            n: the number of draws.

        Returns:
            The draws, of shape (n, rows).

        Raises:
            ValueError: if a parameter has a flat prior.
        """
        prediction = self.predict(x, kind, offset=offset, trials=trials, se=se)
        return self._prior_draws(prediction, key, n)

    def plot(self, x: Values | None = None, *, level: float = 0.9, ax: Any = None) -> Any:
        """Draw the data and the mean with its interval. This needs the `plot` extra.

        One input is drawn as a curve, two as maps of the mean and of the sd, and more as observed
        against fitted.

        Args:
            x: the curve's points. By default they span the fitted inputs, or one period of a
                periodic kernel.
            level: the probability of the interval.
            ax: Matplotlib axes to draw on. Of two maps, it gets only that of the mean.

        Returns:
            The Matplotlib figure.
        """
        inputs = self._distinct_inputs()
        if len(inputs) == 2:
            return self._plot_maps(inputs, ax)

        figure, (ax,) = figure_and_axes(1, ax)
        factors = self._design.parts
        has_several_inputs = len({factor.path for factor in factors}) > 1 or max(self._widths) > 1
        if has_several_inputs or any(factor.levels for factor in factors):
            self._plot_against_fitted(ax)
        else:
            self._plot_curve(ax, x, level)
        return figure

    # Reading inputs.

    @property
    def _widths(self) -> list[int]:
        """The number of columns that each factor reads."""
        if self._observed is None:
            return [len(names) for names in self._design.expansion.names]
        return [x.shape[1] for x in self._observed.rows.inputs]

    def _variable(self, factor: int, axis: int) -> Variable | None:
        columns = self._reader.columns(self._design.parts[factor])
        if axis >= len(columns):
            return None
        return self._reader.variables.get(columns[axis])

    def _encode(self, x: Values, mask: np.ndarray | None = None) -> tuple[Rows, None]:
        kernel = self._design.kernel
        inputs = tuple(np.array(values, np.float64) for values in self._reader.select(kernel, x))
        for part, values, width in zip(parts(kernel), inputs, self._widths, strict=True):
            if values.shape[1] != width:
                raise ValueError(
                    f"The fit has {width} input columns but x has {values.shape[1]}; "
                    f"pass (n, {width})."
                )
            part.check_codes(values)
        return Rows.with_intercept(inputs), None

    # Saving.

    def _document(self, rows: bool) -> Document:
        inputs = None
        if self._observed is not None:
            # Arrays with no rows still record each factor's number of columns.
            inputs = take(self._observed.rows.inputs, slice(None) if rows else slice(0))
        return self._shared_document(self._reader.variables, rows) | {
            "type": "fit",
            "inputs": inputs,
            "column_order": self._reader.order,
            "column_count": self._reader.width,
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        rows = None
        if document["rows"]:
            n = len(document["rows"]["y"])
            rows = Rows(np.ones((n, 1)), document["inputs"])
        variables = read_variables(document)
        reader = InputReader(document["column_order"], variables, document["column_count"])
        return cls(*read_fitted(document, priors, rows), reader)

    # Plotting.

    @property
    def _plotted_kind(self) -> str:
        """The kind of prediction that a plot draws."""
        if isinstance(self._family, CustomFamily) and not hasattr(self._family.likelihood, "mean"):
            return "latent"
        return "mean"

    def _distinct_inputs(self) -> list[_DistinctInput]:
        """The distinct columns of the fitted inputs; none if there are levels, or no rows."""
        if not self._has_rows or any(part.levels for part in self._design.parts):
            return []

        found: list[_DistinctInput] = []
        for factor, x in enumerate(self._fitted().rows.inputs):
            for axis, column in enumerate(x.T):
                equal = [each for each in found if np.array_equal(column, each.values)]
                if equal:
                    equal[0].readers.append((factor, axis))
                else:
                    found.append(_DistinctInput(column, [(factor, axis)]))
        return found

    def _axis_label(self, factor: int, axis: int) -> str:
        part = self._design.parts[factor]
        width = self._widths[factor]
        columns = self._reader.columns(part)
        names = columns if len(columns) == width else part.names(width)
        return names[axis]

    def _plot_maps(self, pair: list[_DistinctInput], ax: Axes) -> Figure:
        figure, axes = figure_and_axes(2, ax, columns=2)
        grid = plane(pair[0].values, pair[1].values)

        inputs = tuple(np.empty((grid[0].size, width)) for width in self._widths)
        labels = []
        coordinates = []
        for values, distinct in zip(grid, pair, strict=True):
            for factor, axis in distinct.readers:
                inputs[factor][:, axis] = values.ravel()
            factor, axis = distinct.readers[-1]
            labels.append(self._axis_label(factor, axis))
            coordinates.append(to_datetime(values) if self._variable(factor, axis) else values)

        prediction = self._without_offset(Rows.with_intercept(inputs), self._plotted_kind)
        maps(axes, coordinates[0], coordinates[1], prediction.mean, prediction.std, labels, "y")
        return figure

    def _plot_against_fitted(self, ax: Axes) -> None:
        fitted = self.predict(None, self._plotted_kind, offset=0.0).mean
        self._scatter(ax, fitted)
        ax.axline((fitted.mean(), fitted.mean()), slope=1)
        ax.set(xlabel="fitted mean", ylabel="observed")

    def _curve_range(self) -> tuple[float, float]:
        """The ends of the one input: over the fitted rows, and the range that the basis covers."""
        design = self._design
        covered = []
        if design.expansion is not None and not design.moves:
            sines = [wave for _, _, wave in design.expansion.waves() if isinstance(wave, Sine)]
            if sines:
                sine = sines[0]
                covered = [sine.center - sine.half_range, sine.center + sine.half_range]

        if self._has_rows or not covered:
            x = self._fitted().rows.inputs[0][:, 0]
            covered += [x.min(), x.max()]
        return min(covered), max(covered)

    def _plot_curve(self, ax: Axes, x: Values | None, level: float) -> None:
        # About one for each pixel across a figure.
        curve_points = 1024
        if x is None:
            low, high = self._curve_range()
            period = common_period(parts(self._kernel))
            grid = np.linspace(low, min(high, low + period), curve_points)
        else:
            given, _ = self._encode(x)
            period = np.inf
            grid = np.sort(given.inputs[0][:, 0])

        rows = Rows.with_intercept((grid[:, None],) * len(self._design.slots))
        self._check_domain(rows)
        kind = self._plotted_kind
        prediction = self._without_offset(rows, kind)
        to_axis = to_datetime if self._variable(0, 0) else np.asarray

        if self._has_rows and kind == "mean":
            fitted_x = self._fitted().rows.inputs[0][:, 0]
            if period != np.inf:
                fitted_x = grid[0] + (fitted_x - grid[0]) % period
            self._scatter(ax, to_axis(fitted_x))

        lower, upper = prediction.interval(level)
        label = f"mean and {level:.0%} interval"
        band(ax, to_axis(grid), prediction.mean, lower, upper, label=label)
        columns = self._reader.columns(self._design.parts[0])
        ax.set(xlabel=columns[0] if columns else "x", ylabel="y" if kind == "mean" else "eta")
        ax.legend(frameon=False)
