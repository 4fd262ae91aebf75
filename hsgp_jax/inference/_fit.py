"""`Fit`: what every fitted model can do, whatever the model and the method."""

import abc
import html
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._arrays import Params
from .._extras import extra
from ..priors._space import Space
from ..saving._archive import Document, write
from ..saving._priors import PriorReader
from ._compile import in_float64
from ._format import without_quoted_counts
from ._nuts import diagnose
from ._posterior import MixturePosterior


def tails(level: float) -> tuple[float, float]:
    """The probabilities of the two ends of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def aligned(rows: list[list[str]], width: int) -> list[str]:
    """The lines of a table whose first column holds names, and whose others have this `width`."""
    name_width = max(len(row[0]) for row in rows)
    lines = []
    for name, *cells in rows:
        lines.append(name.ljust(name_width) + "".join(cell.rjust(width) for cell in cells))
    return lines


class Text(str):
    """A string that a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def _with_arviz_names(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The same draws, under names that ArviZ can hold."""
    dimensions = {"chain", "draw"}
    for name, values in draws.items():
        dimensions |= {f"{name}_dim_{axis}" for axis in range(values.ndim - 2)}

    renamed = {}
    for name, values in draws.items():
        # A slash would be read as a path, and a dimension's name would hide the parameter.
        key = name.replace("/", "∕")
        while key in dimensions or (key != name and key in draws):
            key += "_"
        renamed[key] = values
    return renamed


@dataclass(frozen=True, eq=False, repr=False)
class Fit(abc.ABC):
    """A fitted model, whatever the model and the method.

    `fit`, `regress`, `fit_model` and the epidemic models each return a subclass, which adds its own
    predictions. Results are NumPy float64 arrays.

    Example:
        x = np.linspace(0, 10, 100)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=100)
        fit = hs.fit(hs.Matern52(), x, y)
        print(fit.converged, fit.params["rho"])
        print(fit.summary())
    """

    _posterior: MixturePosterior
    _hyper: Space

    @property
    def method(self) -> str:
        """One of "map", "nuts" and "joint_map"."""
        return self._posterior.method

    @property
    def converged(self) -> bool:
        """Whether the optimizer reached a mode, or the sampler passed its checks."""
        return self._posterior.converged

    @property
    def log_marginal_likelihood(self) -> float | None:
        """log p(data | hyperparameters) at their mode, by Laplace's method unless Gaussian."""
        return self._posterior.log_marginal_likelihood

    @cached_property
    def params(self) -> Params:
        """Name → estimate, in the data's units: the mode of a hyperparameter (mean under NUTS)."""
        names = [*self._hyper.names, *self._hyper.fixed]
        estimates = {name: self._posterior.estimate[name] for name in names}
        estimates |= self._derived_estimates()
        return {
            name: float(value) if np.ndim(value) == 0 else value
            for name, value in estimates.items()
        }

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Name → (chains, draws, ...). Under `map`, from each parameter's approximation."""
        by_chain = dict(self._posterior.hyper_draws)
        for name, values in self._derived.items():
            by_chain[name] = values.reshape(*self._posterior.shape, *values.shape[1:])
        return {name: by_chain[name] for name in self.params}

    @property
    @abc.abstractmethod
    def model(self) -> Any:
        """The fitted model."""

    def log_likelihood(self) -> np.ndarray:
        """The log density of each observation under each draw.

        Returns:
            An array of shape (chains, draws, observations).
        """
        return self._pointwise().reshape(*self._posterior.shape, -1)

    def summary(self, level: float = 0.9) -> str:
        """Describe the model, its diagnostics and its parameters.

        Args:
            level: the probability within each parameter's central interval.

        Returns:
            Text to print, with any warnings of the fit and a row for each parameter.
        """
        # A column of the summary holds a number such as -1.234e-05, and a space.
        column_characters = 11
        table = aligned(self._parameter_table(level), column_characters)
        warnings = [f"WARNING: {warning}" for warning in self._posterior.warnings]
        return Text("\n".join([*self._describe(level), self._status(), *warnings, "", *table]))

    def to_arviz(self) -> Any:
        """Convert the fit for ArviZ, which the `arviz` extra installs.

        A parameter that is named like one of ArviZ's dimensions, such as `chain`, gains a `_`.

        Returns:
            What `arviz.from_dict` makes of the draws, the pointwise log likelihood, and any
            sampler statistics and observations.
        """
        arviz = extra("arviz", "arviz")
        varying = {name: draws for name, draws in self.draws.items() if draws.min() < draws.max()}
        groups = {
            "posterior": _with_arviz_names(varying or self.draws),
            "log_likelihood": {"y": self.log_likelihood()},
        }

        statistics = self._statistics()
        if statistics:
            groups["sample_stats"] = statistics
        observed = self._observations()
        if observed is not None:
            groups["observed_data"] = {"y": observed}

        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write, atomically, one file that `hs.load` reads.

        Args:
            path: where to write it.
            rows: whether it holds the fitted rows too. Leaving them out does not make it anonymous:
                the manual says what can still be read from it.

        Raises:
            ValueError: if `rows` is False, and the rows could be worked out from the rest.
        """
        with in_float64():
            document = self._document(rows)
            if not rows:
                document = without_quoted_counts(document)
            write(document, path)

    # What each kind of fit supplies.

    @abc.abstractmethod
    def _pointwise(self) -> np.ndarray:
        """The log likelihood of each observation under each draw: (draws, observations)."""

    @abc.abstractmethod
    def _document(self, rows: bool) -> Document:
        """What `save` writes, as docs/format.md lays it out."""

    @classmethod
    @abc.abstractmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        """The fit that a document holds."""

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        """Name → (draws, ...), for the reported parameters that are not hyperparameters."""
        return {}

    def _derived_estimates(self) -> Params:
        """The entries of `params` for those."""
        return {name: draws.mean(axis=0) for name, draws in self._derived.items()}

    def _describe(self, level: float) -> list[str]:
        """Lines for the head of the summary."""
        return []

    def _observations(self) -> np.ndarray | None:
        """The responses, for ArviZ."""
        return None

    def _statistics(self) -> dict[str, np.ndarray]:
        """The sampler's statistics, for ArviZ."""
        return self._posterior.statistics

    # The parts of the summary.

    def _status(self) -> str:
        """The method, and how well it did."""
        posterior = self._posterior
        status = f"method {self.method}: {'converged' if self.converged else 'NOT CONVERGED'}"
        if self.method == "nuts":
            chains, draws = posterior.shape
            divergences = posterior.statistics["diverging"].sum()
            status += f", {chains} chains of {draws} draws, {divergences} divergences"
        elif self.log_marginal_likelihood is not None:
            status += f", log marginal likelihood {self.log_marginal_likelihood:.2f}"

        if posterior.sampling_error is not None:
            mean_error, sd_error = posterior.sampling_error
            status += (
                f"\nlargest Monte Carlo standard error: {mean_error:.2f} sd in a mean, "
                f"{sd_error:.0%} in an sd"
            )
        return status

    def _parameter_table(self, level: float) -> list[list[str]]:
        """A row of headings, and one for each entry of each parameter."""
        low, high = tails(level)
        headings = ["", "estimate", "sd", f"{100 * low:g}%", f"{100 * high:g}%"]
        if self.method == "nuts":
            headings += ["r_hat", "ess"]

        rows = [headings]
        # A parameter with more entries than this would swamp the summary, and is left out of it.
        most_entries = 40
        for name, estimate in self.params.items():
            if np.size(estimate) <= most_entries:
                for index in np.ndindex(np.shape(estimate)):
                    rows.append(self._parameter_row(name, index, low, high))
        return rows

    def _parameter_row(
        self, name: str, index: tuple[int, ...], low: float, high: float
    ) -> list[str]:
        label = f"{name}{list(index)}" if index else name
        estimate = np.asarray(self.params[name])[index]
        row = [label, f"{estimate:.4g}"]

        entry: Any = (..., *index)
        draws = self.draws[name][entry]
        if draws.min() == draws.max():
            return [*row, "fixed" if name in self._hyper.fixed else "-"]

        lower, upper = np.quantile(draws, [low, high])
        row += [f"{draws.std():.4g}", f"{lower:.4g}", f"{upper:.4g}"]
        if self.method == "nuts":
            r_hat, effective_draws = diagnose(draws)
            row += [f"{r_hat:.3f}", f"{effective_draws:.0f}"]
        return row

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.summary())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.method}, converged={self.converged}; see .summary()>"
