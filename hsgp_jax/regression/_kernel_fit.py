"""What `fit` returns."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._arrays import Values, take, whole_number
from .._dates import to_datetime
from ..bases._waves import Sine
from ..inference._posterior import Key
from ..kernels._parts import common_period, parts
from ..likelihoods._custom import Custom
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


@dataclass(frozen=True, eq=False, repr=False)
class KernelFit(LinearFit):
    """The posterior of y ~ likelihood(link⁻¹(intercept + offset + f(x))), as `fit` returns it."""

    _reader: InputReader

    def _document(self, rows: bool) -> Document:
        data = self._observed
        reader = self._reader
        return self._shared_document(reader.variables, rows) | {
            "type": "fit",
            "inputs": data and take(data.rows.inputs, slice(None if rows else 0)),
            "column_order": reader.order,
            "column_count": reader.width,
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        data = document["rows"]
        order = document["column_order"]
        rows = data and Rows(np.ones((len(data["y"]), 1)), document["inputs"])
        reader = InputReader(order, read_variables(document), document["column_count"])
        return cls(*read_fitted(document, priors, rows), reader)

    def _variable(self, factor: int, axis: int) -> Variable | None:
        columns = self._reader.columns(self._design.parts[factor])
        return self._reader.variables.get(columns[axis]) if axis < len(columns) else None

    @property
    def _widths(self) -> list[int]:
        """The columns that each factor reads."""
        if self._observed is None:
            return list(map(len, self._design.expansion.names))
        return [x.shape[1] for x in self._observed.rows.inputs]

    def _encode(self, x: Values, mask: np.ndarray | None = None) -> tuple[Rows, None]:
        kernel = self._design.kernel
        inputs = tuple(np.array(a, np.float64) for a in self._reader.select(kernel, x))
        for part, values, width in zip(parts(kernel), inputs, self._widths, strict=True):
            if values.shape[1] != width:
                raise ValueError(
                    f"The fit has {width} input columns but x has {values.shape[1]}; "
                    f"pass (n, {width})."
                )
            part.check_codes(values)
        return Rows(np.ones((len(inputs[0]), 1)), inputs), None

    def predict(
        self,
        x: Any = None,
        kind: str = "latent",
        *,
        offset: Any = None,
        trials: Any = None,
        se: Any = None,
    ) -> Prediction:
        """The posterior at `x`, by default the fitted rows.

        `kind` is "latent" (intercept + offset + f), "mean" (that through the inverse link) or
        "observation" (with noise). At new inputs the offset is zero unless it is given, and an
        observation needs its offset and its `se` if the fit had them.
        """
        return self._predict(x, kind, Extras(offset, trials, se))

    def derivative(
        self, x: Values | None = None, wrt: str | int | None = None, order: int = 1
    ) -> Prediction:
        """The posterior of the latent function's derivative at `x`, by default the fitted rows.

        That is ∂ᵏf/∂xᵏ for k = `order`, with a value for each row. It is in the data's units, which
        for dates is per day, and leaves any offset out. With several inputs, `wrt` is a column's
        name or number.
        """
        every = self._design.parts
        reader = self._reader
        sources = [
            [] if part.levels else reader.sources(part, width)
            for part, width in zip(every, self._widths, strict=True)
        ]
        known = list(dict.fromkeys(name for names in sources for name in names))
        name = chosen_input(
            reader.name(wrt) if isinstance(wrt, int | np.integer) else wrt, known, known
        )
        axes = tuple(
            tuple(i for i, other in enumerate(names) if other == name) for names in sources
        )
        rows = self._fitted().rows if x is None else self._encode(x)[0]
        slope = Derivative(whole_number(order, "order"), axes, name)
        return self._derivative(Rows(0 * rows.columns, rows.inputs, slope), x is None)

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
        """`n` draws from the priors alone, (n, rows), in this fit's basis. See `predict`."""
        return self._prior_draws(self.predict(x, kind, offset=offset, trials=trials, se=se), key, n)

    @property
    def _shown(self) -> str:
        """The kind of prediction that a plot draws."""
        custom = isinstance(self._family, Custom) and not hasattr(self._family.likelihood, "mean")
        return "latent" if custom else "mean"

    def _columns(self) -> list[tuple[np.ndarray, list[tuple[int, int]]]]:
        """Each distinct input, with the factors and axes that read it; none if there are levels."""
        found: list[tuple[np.ndarray, list[tuple[int, int]]]] = []
        if not self._has_rows or any(part.levels for part in self._design.parts):
            return found
        for factor, x in enumerate(self._fitted().rows.inputs):
            for axis, column in enumerate(x.T):
                if same := [readers for other, readers in found if np.array_equal(column, other)]:
                    same[0].append((factor, axis))
                else:
                    found.append((column, [(factor, axis)]))
        return found

    def _maps(self, columns: list[tuple[np.ndarray, list[tuple[int, int]]]], ax: Axes) -> Figure:
        figure, axes = figure_and_axes(2, ax, columns=2)
        grid = plane(columns[0][0], columns[1][0])
        every = self._design.parts
        n = grid[0].size
        names = []
        shown = []
        inputs = tuple(np.empty((n, width)) for width in self._widths)
        for values, (_, readers) in zip(grid, columns, strict=True):
            for factor, axis in readers:
                inputs[factor][:, axis] = values.ravel()
            labels = self._reader.columns(every[factor])
            width = self._widths[factor]
            names.append((labels if len(labels) == width else every[factor].names(width))[axis])
            shown.append(to_datetime(values) if self._variable(factor, axis) else values)
        prediction = self._without_offset(Rows(np.ones((n, 1)), inputs), self._shown)
        maps(axes, shown[0], shown[1], prediction.mean, prediction.std, names, "y")
        return figure

    def plot(self, x: Values | None = None, *, level: float = 0.9, ax: Any = None) -> Any:
        """Draw the data and the mean with its interval, and return the figure (the `plot` extra).

        For one input, `x` sets the curve's points; by default a periodic kernel shows one period.
        Two are drawn as maps of the mean and of the
        sd, and more as observed against fitted.
        """
        if len(columns := self._columns()) == 2:
            return self._maps(columns, ax)
        figure, (ax,) = figure_and_axes(1, ax)
        design = self._design
        data = self._fitted() if self._has_rows else None
        factors = design.parts
        several = len({f.path for f in factors}) > 1 or max(self._widths) > 1
        if several or any(f.levels for f in factors):
            fitted = self.predict(None, self._shown, offset=0.0).mean
            self._scatter(ax, fitted)
            ax.axline((fitted.mean(), fitted.mean()), slope=1)
            ax.set(xlabel="fitted mean", ylabel="observed")
            return figure
        if x is not None:
            grid = np.sort(self._encode(x)[0].inputs[0][:, 0])
            period = np.inf
        else:
            waves = design.expansion.waves() if design.expansion and not design.moves else ()
            sines = [wave for _, _, wave in waves if isinstance(wave, Sine)]
            ends = [sine.center + side * sine.half_range for sine in sines[:1] for side in (-1, 1)]
            seen = np.concatenate(
                [ends, self._fitted().rows.inputs[0][:, 0] if data or not ends else []]
            )
            period = common_period(parts(self._kernel))
            grid = np.linspace(seen.min(), min(seen.max(), seen.min() + period), 1024)
        rows = Rows(np.ones((len(grid), 1)), (grid[:, None],) * len(design.slots))
        self._check_domain(rows)
        prediction = self._without_offset(rows, self._shown)
        shown = to_datetime if self._variable(0, 0) else np.asarray
        if data and self._shown == "mean":
            seen = data.rows.inputs[0][:, 0]
            self._scatter(
                ax, shown(seen if period == np.inf else grid[0] + (seen - grid[0]) % period)
            )
        label = f"mean and {level:.0%} interval"
        band(ax, shown(grid), prediction.mean, *prediction.interval(level), label=label)
        ax.set(
            xlabel=(self._reader.columns(factors[0]) or ["x"])[0],
            ylabel="y" if self._shown == "mean" else "eta",
        )
        ax.legend(frameon=False)
        return figure
