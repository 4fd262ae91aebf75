"""What `fit` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._dates import to_datetime
from .._plot import band, figure_and_axes
from ..bases._waves import Sine
from ..kernels._parts import parts
from ..tables._variable import Variable
from ._design import Rows
from ._families import family
from ._fit import LinearFit
from ._prediction import Prediction
from ._reading import Reading


@dataclass(frozen=True, eq=False, repr=False)
class KernelFit(LinearFit):
    """What `fit` returns."""

    _reading: Reading

    def _variable(self, factor: int, axis: int) -> Variable | None:
        columns = self._reading.columns(parts(self._design.kernel)[factor])
        return self._reading.variables.get(columns[axis]) if axis < len(columns) else None

    @property
    def _widths(self) -> list[int]:
        """The columns that each factor reads."""
        if self._observed is None:
            return list(map(len, self._design.expansion.names))
        return [x.shape[1] for x in self._observed.rows.inputs]

    def _encode(self, x: Any) -> tuple[Rows, None]:
        kernel = self._design.kernel
        inputs = tuple(np.array(a, np.float64) for a in self._reading.select(kernel, x))
        for part, own, width in zip(parts(kernel), inputs, self._widths, strict=True):
            if own.shape[1] != width:
                raise ValueError(
                    f"The fit has {width} input columns but x has {own.shape[1]}; "
                    f"pass (n, {width})."
                )
            part.check_codes(own)
        return Rows(np.ones((len(inputs[0]), 1)), inputs), None

    def predict(
        self, x: Any = None, kind: str = "latent", *, offset: Any = None, trials: Any = None
    ) -> Prediction:
        """The posterior at `x`, by default the fitted rows.

        `kind` is "latent" (intercept + offset + f), "mean" (that through the inverse link) or
        "observation" (with noise). At new inputs the offset is zero unless it is given.
        """
        return self._predict(x, kind, offset, trials)

    def prior_predictive(
        self,
        x: Any = None,
        kind: str = "observation",
        *,
        offset: Any = None,
        trials: Any = None,
        key: Any = None,
        n: int = 100,
    ) -> np.ndarray:
        """`n` draws from the priors alone, (n, rows), in this fit's basis. See `predict`."""
        return self._prior_draws(self._predict(x, kind, offset, trials), key, n)

    def plot(self, x: Any = None, *, level: float = 0.9, ax: Any = None) -> Any:
        """Draw the data and the mean with its interval, and return the figure (the `plot` extra).

        For one input, `x` sets the curve's points. For several, it shows observed against fitted.
        """
        figure, (ax,) = figure_and_axes(1, ax)
        design, data = self._design, self._observed
        factors = parts(design.kernel)
        if (
            len({f.path for f in factors}) > 1
            or max(self._widths) > 1
            or any(f.levels for f in factors)
        ):
            fitted = self.predict(None, "mean", offset=0.0).mean
            self._scatter(ax, fitted)
            ax.axline((fitted.mean(), fitted.mean()), slope=1)
            ax.set(xlabel="fitted mean", ylabel="observed")
            return figure
        if x is not None:
            grid = np.sort(self._encode(x)[0].inputs[0][:, 0])
        else:
            sines = (
                [w for _, _, w in design.expansion.waves() if isinstance(w, Sine)]
                if design.expansion
                else []
            )
            ends = (
                [sines[0].center + s * sines[0].half_range for s in (-1, 1)]
                if sines and not design.moves
                else []
            )
            seen = np.concatenate(
                [ends, self._fitted().rows.inputs[0][:, 0] if data or not ends else []]
            )
            grid = np.linspace(seen.min(), seen.max(), 1024)
        rows = Rows(np.ones((len(grid), 1)), (grid[:, None],) * len(design.slots))
        self._check_domain(rows)
        prediction = Prediction(
            self._latent(rows, np.zeros(len(grid))), family(self._likelihood), "mean", None
        )
        shown = to_datetime if self._variable(0, 0) else np.asarray
        if data:
            self._scatter(ax, shown(data.rows.inputs[0][:, 0]))
        band(
            ax,
            shown(grid),
            prediction.mean,
            *prediction.interval(level),
            label=f"mean and {level:.0%} interval",
        )
        ax.set(xlabel=(self._reading.columns(factors[0]) or ["x"])[0], ylabel="y")
        ax.legend(frameon=False)
        return figure
