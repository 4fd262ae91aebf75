"""Fits with one linear predictor."""

import abc
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._arrays import require_finite, to_device, to_float, warn, whole_number
from ..bases._waves import Sine
from ..gp._exact import exact_from_inputs
from ..gp._hsgp import from_expansion
from ..gp._sizing import settings
from ..kernels._base import Kernel
from ._codec import saved
from ._compile import Bound, precise
from ._data import Observed, vector
from ._design import Design, Rows
from ._families import family, require_counts
from ._fit import Fit
from ._latent import Latent
from ._plot import band, figure_and_axes
from ._posterior import generator, take
from ._prediction import Prediction

saved("observed")(Observed)


def _log_density(name: str, y: Any, eta: Any, trials: Any, params: Any) -> Any:
    return family(name).log_density(y, eta, trials, params)


@dataclass(frozen=True, eq=False, repr=False)
class LinearFit(Fit):
    _design: Design
    _likelihood: str
    _observed: Observed | None
    _counts: tuple[int, int]

    @property
    def n_observed(self) -> int:
        """The number of rows that were fitted."""
        return self._counts[0]

    @property
    def n_missing(self) -> int:
        """The number of rows that were skipped for a missing response."""
        return self._counts[1]

    @cached_property
    def _kernel(self) -> Kernel:
        return self._design.kernel_at(self._posterior.mode[0], np.log)

    @cached_property
    def model(self) -> Any:
        """The `HSGP` or `ExactGP` at the posterior mode, without the intercept or other
        coefficients.
        """
        design = self._design
        kernel, beta = self._kernel, self._posterior.mode[1][len(design.coefficients) :]
        kernel, beta = to_device(jax.tree.map(lambda a: to_float(np.asarray(a)), (kernel, beta)))
        if design.anchors is not None:
            return exact_from_inputs(kernel, design.anchors, beta)
        return kernel and from_expansion(kernel, design.expansion, beta)

    def _coefficients(self, index: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
        design, hyper = self._design, self._posterior.hyper
        return {
            name: hyper[name][index]
            if name in hyper
            else design.means[i] + design.spreads[i] * z[:, i]
            for i, name in enumerate(design.coefficients)
        }

    def _reported(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: v for name, v in values.items() if name not in self._posterior.hyper}

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        p = len(self._design.coefficients)
        return self._reported(self._coefficients(*self._posterior.leading(p))) if p else {}

    def _derived_estimates(self) -> dict[str, Any]:
        shares, z = self._posterior.shares, self._posterior.latent
        values = self._reported(self._coefficients(np.arange(len(z)), z))
        return {name: shares @ v for name, v in values.items()}

    @abc.abstractmethod
    def _encode(self, x: Any) -> tuple[Rows, np.ndarray | None]:
        """New inputs as rows, with the offset that they hold, if any."""

    def _fitted(self) -> Observed:
        if self._observed is None:
            raise ValueError(
                "A fit from chunks or shards keeps no rows. Pass the inputs to predict at."
            )
        return self._observed

    def _latent(self, rows: Rows, offset: np.ndarray, mask: np.ndarray | None = None) -> Latent:
        everything = np.ones(len(self._design.coefficients) + len(self._design.terms))
        return Latent(
            self._design, self._posterior, rows, offset, everything if mask is None else mask
        )

    def _check_domain(self, rows: Rows) -> None:
        """Raise outside the domain, and warn where the boundary has taken much of the variance."""
        design = self._design
        for i, axis, wave in design.expansion.waves() if design.expansion else ():
            factor = self._kernel._factors()[i][0]
            if not isinstance(design.expansion.bases[i][axis], Sine) or factor._moves():
                continue
            x, name = rows.inputs[i][:, axis], design.expansion.names[i][axis]
            wave.phase(x, name)
            far = x[np.argmax(np.abs(x - wave.center))]
            reach = abs(far - wave.center)
            if reach > wave.half_range * (1 + 1e-9):
                with precise():
                    lost = factor._spectrum(axis).errors(
                        Sine(wave.center, reach, wave.half_length / reach, wave.m)
                    )[1]
                if lost > 0.03:
                    warn(
                        f"{name} = {far:.12g} is so near the boundary of the basis that "
                        f"{lost:.0%} of "
                        "the prior variance is missing there. Refit with ranges= that cover it."
                    )

    def _predict(self, x: Any, kind: str, offset: Any, trials: Any) -> Prediction:
        own, counted = None, family(self._likelihood).link == "logit"
        if x is None:
            fitted = self._fitted()
            rows, own = fitted.rows, fitted.offset if offset is None else None
            trials = fitted.trials if trials is None else trials
        else:
            rows, own = self._encode(x)
            self._check_domain(rows)
        n = len(rows.columns)
        offset = vector(0.0 if offset is None else offset, "offset", n) + (
            0 if own is None else own
        )
        require_finite(offset, "offset")
        if trials is not None and not counted:
            raise ValueError(f"trials is for the binomial likelihoods, not {self._likelihood!r}.")
        if counted and kind == "observation":
            if trials is None and np.any(self._fitted().trials != 1):
                raise ValueError('kind="observation" needs trials= for the new rows.')
            trials = vector(1.0 if trials is None else trials, "trials", n)
            require_finite(trials, "trials")
            require_counts(trials, "trials")
        else:
            trials = None
        return Prediction(self._latent(rows, offset), family(self._likelihood), kind, trials)

    def _prior_draws(self, prediction: Prediction, key: Any, n: int) -> np.ndarray:
        rng, n = generator(key), whole_number(n, "n")
        with precise():
            hyper = jax.tree.map(
                np.asarray, self._hyper.sample(jax.random.key(rng.integers(2**31)), n)
            )
        return prediction._simulate(
            rng, hyper, np.arange(n), rng.normal(size=(n, self._design.size))
        )

    def _pointwise(self) -> np.ndarray:
        data, posterior = self._fitted(), self._posterior
        index, z = posterior.sample(generator(None), None)
        hyper, name = take(posterior.hyper, index), family(self._likelihood).parameter
        eta = self._latent(data.rows, data.offset).values(hyper, z)
        noise = {name: hyper[name][:, None]} if name else {}
        trials = None if data.trials is None else data.trials[None]
        return Bound(self._likelihood)(_log_density, data.y[None], eta, trials, noise)

    def _observations(self) -> np.ndarray:
        return self._fitted().y

    def _describe(self, level: float) -> list[str]:
        design, skipped = self._design, f" ({self.n_missing:,} skipped for a missing response)"
        lines = [
            f"{self._likelihood} likelihood, {self.n_observed:,} rows"
            + skipped * bool(self.n_missing)
        ]
        if design.expansion and any(True for _ in design.expansion.waves()):
            m, c = settings(design.expansion)
            lines.append(f"basis m={m}, c={c}: {design.expansion.size:,} functions")
        return lines + ["exact GP"] * (design.anchors is not None)

    def _scatter(self, ax: Any, x: np.ndarray) -> None:
        """The responses on the scale of the mean, for an offset of zero."""
        data, link = self._fitted(), family(self._likelihood).link
        y = data.y - data.offset if link == "identity" else data.y / np.exp(data.offset)
        y = y if data.trials is None else data.y / np.maximum(data.trials, 1)
        shown = slice(None, None, max(1, len(y) // 5000))
        ax.plot(
            x[shown], y[shown], ".", color="0.45", markersize=3, alpha=0.6, label="data", zorder=1
        )


@saved("kernel_fit")
@dataclass(frozen=True, eq=False, repr=False)
class KernelFit(LinearFit):
    """What `fit` returns."""

    def _encode(self, x: Any) -> tuple[Rows, None]:
        inputs = tuple(np.asarray(a, np.float64) for a in self._design.kernel._select(x))
        design = self._design
        known = (
            [a.shape[1] for a in design.anchors]
            if design.anchors
            else list(map(len, design.expansion.names))
        )
        for (factor, _), a, width in zip(self._kernel._factors(), inputs, known, strict=True):
            if a.shape[1] != width:
                raise ValueError(
                    f"The fit has {width} input columns but x has {a.shape[1]}; pass (n, {width})."
                )
            if hasattr(factor, "levels"):
                factor._locate((), a, ["x"])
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
        paths = {path for _, path in design.kernel._factors()}
        wide = (
            any(a.shape[1] > 1 for a in data.rows.inputs)
            if data
            else any(len(n) > 1 for n in design.expansion.names)
        )
        if len(paths) > 1 or wide or any(hasattr(f, "levels") for f, _ in design.kernel._factors()):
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
        if data:
            self._scatter(ax, data.rows.inputs[0][:, 0])
        band(
            ax,
            grid,
            prediction.mean,
            *prediction.interval(level),
            label=f"mean and {level:.0%} interval",
        )
        ax.set(xlabel="x", ylabel="y")
        ax.legend(frameon=False)
        return figure
