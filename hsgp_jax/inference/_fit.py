"""What every fit can do."""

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
from ._format import without_quotations
from ._nuts import diagnose
from ._posterior import Posterior


def tails(level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def aligned(rows: list[list[str]], width: int) -> list[str]:
    """Lines of a table whose first column holds names."""
    names = max(len(row[0]) for row in rows)
    return [row[0].ljust(names) + "".join(cell.rjust(width) for cell in row[1:]) for row in rows]


class Text(str):
    """A string that a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(abc.ABC):
    """A fitted model, whatever the model and the method. Results are NumPy float64 arrays."""

    _posterior: Posterior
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
        names = *self._hyper.names, *self._hyper.fixed
        estimates = {name: self._posterior.estimate[name] for name in names}
        estimates |= self._derived_estimates()
        return {name: float(v) if np.ndim(v) == 0 else v for name, v in estimates.items()}

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Name → (chains, draws, ...). Under `map`, from each parameter's approximation."""
        shape = self._posterior.shape
        derived = {name: v.reshape(*shape, *v.shape[1:]) for name, v in self._derived.items()}
        return {name: (self._posterior.hyper_draws | derived)[name] for name in self.params}

    @property
    @abc.abstractmethod
    def model(self) -> Any:
        """The fitted model."""

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        """Draws of the reported parameters that are not hyperparameters."""
        return {}

    def _derived_estimates(self) -> Params:
        return {name: draws.mean(axis=0) for name, draws in self._derived.items()}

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

    def _describe(self, level: float) -> list[str]:
        """Lines for the head of the summary."""
        return []

    def _observations(self) -> np.ndarray | None:
        return None

    def _statistics(self) -> dict[str, np.ndarray]:
        return self._posterior.statistics

    def log_likelihood(self) -> np.ndarray:
        """The log density of each observation under each draw: (chains, draws, observations)."""
        return self._pointwise().reshape(*self._posterior.shape, -1)

    def summary(self, level: float = 0.9) -> str:
        """The model, its diagnostics, and each parameter with a central interval of `level`."""
        low, high = tails(level)
        sampled = self.method == "nuts"
        (chains, count) = self._posterior.shape
        status = f"method {self.method}: {'converged' if self.converged else 'NOT CONVERGED'}"
        if sampled:
            status += (
                f", {chains} chains of {count} draws, "
                f"{self._posterior.statistics['diverging'].sum()} divergences"
            )
        elif self.log_marginal_likelihood is not None:
            status += f", log marginal likelihood {self.log_marginal_likelihood:.2f}"
        if (errors := self._posterior.sampling_error) is not None:
            status += (
                f"\nlargest Monte Carlo standard error: {errors[0]:.2f} sd in a mean, "
                f"{errors[1]:.0%} in an sd"
            )
        heads = ["", "estimate", "sd", f"{100 * low:g}%", f"{100 * high:g}%"]
        rows = [heads + ["r_hat", "ess"] * sampled]
        for name, estimate in self.params.items():
            for index in np.ndindex(np.shape(estimate)) if np.size(estimate) <= 40 else ():
                draws = self.draws[name][(..., *index)]
                label = name + (str(list(index)) if index else "")
                row = [label, f"{np.asarray(estimate)[index]:.4g}"]
                if draws.min() == draws.max():
                    rows.append([*row, "fixed" if name in self._hyper.fixed else "-"])
                    continue
                row += [f"{value:.4g}" for value in (draws.std(), *np.quantile(draws, [low, high]))]
                if sampled:
                    r_hat, ess = diagnose(draws)
                    row += [f"{r_hat:.3f}", f"{ess:.0f}"]
                rows.append(row)
        warnings = [f"WARNING: {note}" for note in self._posterior.warnings]
        return Text("\n".join([*self._describe(level), status, *warnings, "", *aligned(rows, 11)]))

    def to_arviz(self) -> Any:
        """Draws, pointwise log likelihood and sampler statistics for ArviZ (the `arviz` extra).

        A parameter that is named like one of ArviZ's dimensions, such as `chain`, gains a `_`.
        """
        arviz = extra("arviz", "arviz")
        varying = {name: v for name, v in self.draws.items() if v.min() < v.max()} or self.draws
        taken = {"chain", "draw"}
        taken |= {f"{name}_dim_{i}" for name, v in varying.items() for i in range(v.ndim - 2)}
        posterior = {}
        for name, values in varying.items():
            # A slash would be read as a path, and a dimension's name would hide the parameter.
            key = name.replace("/", "∕")
            while key in taken or (key != name and key in varying):
                key += "_"
            posterior[key] = values
        groups = {"posterior": posterior, "log_likelihood": {"y": self.log_likelihood()}}
        if statistics := self._statistics():
            groups["sample_stats"] = statistics
        if (observed := self._observations()) is not None:
            groups["observed_data"] = {"y": observed}
        by_keyword = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if by_keyword else arviz.from_dict(groups)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write, atomically, one file that `hs.load` reads.

        It holds the fitted rows too, unless `rows` is False, which is refused where they could be
        worked out from the rest. That does not make it anonymous: the manual says what can still
        be read from it.
        """
        with in_float64():
            document = self._document(rows)
            write(document if rows else without_quotations(document), path)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.summary())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.method}, converged={self.converged}; see .summary()>"
