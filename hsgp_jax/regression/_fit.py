"""`LinearFit`: the methods that the results of `fit` and `regress` have in common."""

import abc
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpyro.distributions import ImproperUniform

from .._arrays import Params, Values, require_finite, take, whole_number
from .._memory import require_memory
from ..bases._waves import Sine
from ..inference._compile import in_float64
from ..inference._fit import Fit
from ..inference._posterior import Hyperdraws, Key, generator
from ..kernels._base import Kernel
from ..kernels._parts import parts
from ..likelihoods._custom import CustomFamily
from ..likelihoods._family import Family
from ..reporting._plot import Axes
from ..reporting._warnings import BasisWarning, warn
from ..saving._archive import Document
from ..tables._column import show
from ..tables._table import require_aligned
from ..tables._variable import Variable
from ._core import Fitted
from ._format import write_fitted
from ._residuals import quantile_residuals
from .direct._loo import LeaveOneOut, leave_one_out
from .iterative._predictor import IterativePredictor
from .model._design import RegressionDesign, Rows
from .model._observed import Extras, Observed, known_noise, require_once, trials_to_predict, vector
from .predictive._contrast import Contrast
from .predictive._custom import CustomPrediction
from .predictive._derivative import require_smooth
from .predictive._kriging import KnotPredictor
from .predictive._prediction import Prediction
from .predictive._predictor import FittedPredictor, PredictorPosterior, Rescaled
from .subspace._sites import row_chunks

# A contrast's sds come from this many draws, which leave an error of 1%.
_CONTRAST_DRAWS = 4000
# Or from this many, which leave 9%, where each draw is an iterative solve.
_ITERATIVE_CONTRAST_DRAWS = 64
# A posterior holds a sum of the responses for each direction. With more than this many for each
# row, those sums come near to giving the responses themselves.
_MOST_DIRECTIONS_PER_ROW = 0.75
# The share of the prior variance that the boundary may take at a new row without a warning.
_MOST_VARIANCE_LOST = 0.03


@dataclass(frozen=True, eq=False, repr=False)
class LinearFit(Fit):
    """What the results of `fit` and `regress` share: predictions, derivatives, `loo` and saving.

    A subclass knows how its inputs are read, and supplies `_encode` and `_variable`.
    """

    _design: RegressionDesign
    _predictor: FittedPredictor
    _family: type[Family]
    # None, or with no rows, for a fit that keeps none.
    _observed: Observed | None
    _counts: tuple[int, int]

    @abc.abstractmethod
    def _encode(self, x: Values, mask: np.ndarray | None = None) -> tuple[Rows, np.ndarray | None]:
        """New inputs as rows for the terms that `mask` keeps, with any offset that they hold."""

    @abc.abstractmethod
    def _variable(self, factor: int, axis: int) -> Variable | None:
        """The encoding of one input of a factor, if that held dates or labels."""

    @property
    def n_observed(self) -> int:
        """The number of rows that were fitted."""
        return self._counts[0]

    @property
    def n_missing(self) -> int:
        """The number of rows that were skipped for a missing value, or a weight of 0."""
        return self._counts[1]

    @cached_property
    def model(self) -> Any:
        """The `HSGP` or `ExactGP` at the posterior mode, without the coefficients."""
        if self._design.kernel is None:
            return None
        needs_rows = self._design.expansion is None
        rows = self._fitted().rows if self._has_rows or needs_rows else None
        params, latent = self._posterior.mode
        return self._predictor.layer(self._design, params, latent, rows)

    def loo(self) -> LeaveOneOut:
        """Leave-one-out cross-validation, in closed form. `hs.compare` ranks several fits by it.

        Returns:
            A result whose `pointwise[i]` is log p(y_i | the other rows) times the row's weight, of
            shape (n,). Its `elpd` is the sum of those, where higher is better, and its `se` is
            √(n · their variance).

        Raises:
            ValueError: if the fit keeps no rows, or took the iterative solver.
        """
        return replace(self._loo, pointwise=self._loo.pointwise.copy())

    def residuals(self, key: Key = None) -> np.ndarray:
        """Quantile residuals of the fitted rows, which are standard normal if the model is right.

        Each is Φ⁻¹(F(y_i)), for the distribution function F of that response given the other rows.
        For counts it is drawn from within F's step at y_i.

        Args:
            key: a JAX key or an integer, for those draws.

        Returns:
            The residuals, of shape (n,).

        Raises:
            ValueError: if the fit keeps no rows, took the iterative solver, or has a likelihood of
                your own.
        """
        if isinstance(self._family, CustomFamily):
            raise ValueError(
                f"residuals() needs a distribution function, which {self._family._name} does not "
                'have. Compare the responses with the draws of predict(kind="observation").'
            )
        self._predictor.require("residuals()")
        assert isinstance(self._predictor, KnotPredictor)
        return quantile_residuals(
            self._predictor, self._hyper, self._posterior, self._fitted(), self._family, key
        )

    @cached_property
    def _loo(self) -> LeaveOneOut:
        self._predictor.require("loo()")
        assert isinstance(self._predictor, KnotPredictor)
        return leave_one_out(
            self._predictor, self._hyper, self._posterior, self._fitted(), self._family
        )

    @cached_property
    def _kernel(self) -> Kernel:
        """The kernel at the posterior mode."""
        params, _ = self._posterior.mode
        return self._design.kernel_at(params)

    @property
    def _has_rows(self) -> bool:
        return self._observed is not None and len(self._observed.y) > 0

    def _fitted(self) -> Observed:
        """The fitted rows, or an error if the fit keeps none."""
        if self._observed is None or not self._has_rows:
            raise ValueError(
                "This needs the fitted rows, but a fit from chunks or shards keeps no rows, nor "
                "does one that was saved with rows=False. Pass the inputs to predict at."
            )
        return self._observed

    def _observations(self) -> np.ndarray:
        return self._fitted().y

    # Coefficients.

    def _coefficients(self, index: np.ndarray, latent: np.ndarray) -> dict[str, np.ndarray]:
        """Name → (draws,) values, for latent vectors of the posterior's components `index`."""
        values = self._design.coefficient_values(self._posterior.hyper, index, latent)
        return dict(zip(self._design.coefficients, values.T, strict=True))

    def _reported(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The coefficients that are not reported among the hyperparameters already."""
        return {name: value for name, value in values.items() if name not in self._posterior.hyper}

    @property
    def _coefficient_draws(self) -> dict[str, np.ndarray]:
        count = len(self._design.coefficients)
        if not count:
            return {}
        index, latent = self._posterior.leading(count)
        return self._reported(self._coefficients(index, latent))

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        return self._coefficient_draws

    def _derived_estimates(self) -> Params:
        latent = self._posterior.latent
        by_component = self._reported(self._coefficients(np.arange(len(latent)), latent))
        probabilities = self._posterior.probabilities
        return {name: probabilities @ values for name, values in by_component.items()}

    # Predictions.

    def _latent(
        self, rows: Rows, offset: np.ndarray, mask: np.ndarray | None = None
    ) -> PredictorPosterior:
        """The predictor's posterior at encoded rows, for the terms that `mask` keeps or for all."""
        if mask is None:
            mask = self._design.full_mask
        return PredictorPosterior(self._predictor, self._posterior, rows, offset, mask)

    def _without_offset(self, rows: Rows, kind: str, mask: np.ndarray | None = None) -> Prediction:
        """A prediction at encoded rows, of the terms that `mask` keeps or else of all."""
        latent = self._latent(rows, np.zeros(len(rows.columns)), mask)
        return self._prediction(latent, kind)

    def _masked(self, rows: Rows, mask: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The rows and the mask that leave some terms out. A subclass may have to change them."""
        return rows, mask

    def _prediction(
        self,
        latent: PredictorPosterior,
        kind: str,
        trials: np.ndarray | None = None,
        se: np.ndarray | None = None,
    ) -> Prediction:
        if isinstance(self._family, CustomFamily) and kind in ("mean", "observation"):
            needed_method = "mean" if kind == "mean" else "sample"
            self._family.require(needed_method, f"kind={kind!r}")
            return CustomPrediction(latent, self._family, kind, trials, se)
        return Prediction(latent, self._family, kind, trials, se)

    def _predict(
        self,
        x: Values,
        kind: str,
        extras: Extras,
        guarded: bool = True,
        mask: np.ndarray | None = None,
    ) -> Prediction:
        """The posterior at `x`, or at the fitted rows, with the offset, trials and se checked.

        Unless `guarded`, a fit that used no basis answers outside its domain too.
        """
        require_aligned({"the new rows": x} | extras._asdict())
        offset, trials, se, _ = extras
        observed = self._observed
        with_noise = kind == "observation"

        if x is None:
            fitted = self._fitted()
            rows = fitted.rows
            held_offset = fitted.offset if offset is None else None
            trials = fitted.trials if trials is None else trials
            se = fitted.se if se is None else se
        else:
            if with_noise and offset is None and observed is not None and observed.needs_offset:
                raise ValueError(
                    'This fit had offset=, so kind="observation" needs it for the new rows too. '
                    "With offset=0 they have a unit exposure."
                )
            rows, held_offset = self._encode(x, mask)
            factors = range(len(rows.inputs))
            if guarded or any(self._predictor.uses_basis(factor) for factor in factors):
                self._check_domain(rows)

        n = len(rows.columns)
        offset = vector(0.0 if offset is None else offset, "offset", n)
        require_once(offset, held_offset)
        if held_offset is not None:
            offset = offset + held_offset
        require_finite(offset, "offset")

        trials = trials_to_predict(trials, n, self._family, observed, with_noise)

        if with_noise and se is None and observed is not None and observed.se is not None:
            raise ValueError(
                'This fit had se=, so kind="observation" needs it for the new rows too. With se=0 '
                "they have the noise of sigma alone."
            )
        se = known_noise(se, n, self._family)

        if mask is not None:
            rows, mask = self._masked(rows, mask)
        return self._prediction(self._latent(rows, offset, mask), kind, trials, se)

    def _check_domain(self, rows: Rows) -> None:
        """Raise outside the domain, and warn where the boundary has taken much of the variance."""
        expansion = self._design.expansion
        if expansion is None:
            return

        # An input that lies on a limit may exceed it by this factor, through rounding.
        rounding_factor = 1 + 1e-9
        for number, (factor, axis, wave) in enumerate(expansion.waves()):
            part = parts(self._kernel)[factor]
            if not isinstance(expansion.bases[factor][axis], Sine) or part.moves:
                continue

            x = rows.inputs[factor][:, axis]
            farthest = x[np.argmax(np.abs(x - wave.center))]
            reach = abs(farthest - wave.center)

            variable = self._variable(factor, axis)
            column_kind = variable.kind if variable else "float"
            place = f"{expansion.names[factor][axis]} = {show(float(farthest), column_kind)}"
            low, high = (show(float(end), column_kind) for end in wave.domain)
            remedy = "Refit with ranges= that cover it, or on an HSGP that is built to."
            if reach > wave.half_length * rounding_factor:
                raise ValueError(
                    f"{place} lies outside this fit's domain [{low}, {high}]. {remedy}"
                )

            safe_reach = wave.half_range * rounding_factor
            if isinstance(self._predictor, IterativePredictor):
                padding = wave.half_length - wave.half_range
                safe_reach += self._predictor.sound_padding(number) * padding
            if not (reach > safe_reach and self._predictor.uses_basis(factor)):
                continue

            with in_float64():
                reaching = Sine(wave.center, reach, wave.half_length / reach, wave.m)
                lost = part.spectrum(axis).errors(reaching)[1]
            if lost > _MOST_VARIANCE_LOST:
                warn(
                    BasisWarning(
                        f"{place} is so near the boundary of the basis that it lacks "
                        f"{lost:.0%} of the prior variance there. {remedy}"
                    )
                )

    def _contrast(self, first: Prediction, second: Prediction) -> Prediction:
        """The posterior of the first latent prediction less the second, row by row."""
        ours = first._latent
        theirs = second._latent
        if len(ours) != len(theirs):
            raise ValueError(
                f"A contrast pairs the rows of two tables, but they have {len(ours):,} and "
                f"{len(theirs):,}. Repeat the rows of the shorter one."
            )

        is_iterative = isinstance(self._predictor, IterativePredictor)
        draws = _ITERATIVE_CONTRAST_DRAWS if is_iterative else _CONTRAST_DRAWS
        contrast = Contrast(
            self._predictor, self._posterior, ours.rows, ours.offset, ours.mask, theirs, draws
        )
        return Prediction(contrast, self._family, "latent")

    def _derivative(self, rows: Rows, fitted: bool, scales: np.ndarray | None = None) -> Prediction:
        """The derivative that `rows` ask for, times (n,) `scales` if the chain rule has any.

        Rows that were `fitted` need no check of the domain.
        """
        self._predictor.require("derivative()")
        if not fitted:
            self._check_domain(rows)
        with in_float64():
            require_smooth(self._design, rows, self._posterior.mode[0])

        if scales is None:
            return self._without_offset(rows, "latent")
        no_offset = 0 * scales
        mask = self._design.full_mask
        rescaled = Rescaled(self._predictor, self._posterior, rows, no_offset, mask, scales)
        return self._prediction(rescaled, "latent")

    def _prior_draws(self, prediction: Prediction, key: Key, n: int) -> np.ndarray:
        """(n, rows) draws from the priors, at the rows and on the scale of `prediction`."""
        rng = generator(key)
        n = whole_number(n, "n")
        for name, prior in zip(self._hyper.names, self._hyper.priors, strict=True):
            if isinstance(prior, ImproperUniform):
                raise ValueError(
                    f"{name} has a flat prior, which has no draws. Give it one in priors=."
                )

        with in_float64():
            drawn = self._hyper.sample(jax.random.key(rng.integers(2**31)), n)
            hyper = jax.tree.map(np.asarray, drawn)
        # With no free hyperparameter, all draws share one set and so one factorization.
        index = np.arange(n) if self._hyper.size else np.zeros(n, int)

        eta = prediction._latent.prior_draws(rng, Hyperdraws(hyper, index))
        return prediction._on_scale(rng, hyper, index, eta)

    def _pointwise(self) -> np.ndarray:
        """The log likelihood of each fitted row under each posterior draw: (draws, n)."""
        data = self._fitted()
        if isinstance(self._predictor, IterativePredictor):
            raise ValueError(
                "The iterative solver would need a solve for each of 2,000 draws. Take as many as "
                "you need from predict().draws(), and pass them to hs.likelihoods."
            )
        require_memory(
            24 * math.prod(self._posterior.shape) * len(data.y),
            f"The log likelihood of every draw on {len(data.y):,} rows",
            "To compare models use fit.loo(), which forms no such matrix. The parameters' draws "
            "are in fit.draws.",
        )

        predictor = self._latent(data.rows, data.offset)
        likelihood = data.likelihood(self._family)
        index, latent = predictor.sample(generator(None), None)

        # The predictor's draws are overwritten by their log likelihoods, to hold one such matrix.
        values = predictor.values(index, latent)
        for draws in row_chunks(*values.shape):
            with in_float64():
                params = take(self._posterior.hyper, index[draws, None])
                values[draws] = likelihood.log_prob(values[draws], params)
        return values

    # Saving and showing.

    def _require_rows_apart(self) -> None:
        """Refuse to save without its rows a fit that still holds them, or needs them."""
        if isinstance(self._predictor, IterativePredictor):
            if self._predictor.reads_rows:
                raise ValueError(
                    "This fit's finest detail is read from its rows, so with rows=False its means "
                    "would move. Save it with its rows, or share its predictions."
                )
            return

        directions = self._posterior.latent.shape[1]
        if self._has_rows and directions > _MOST_DIRECTIONS_PER_ROW * self.n_observed:
            raise ValueError(
                f"This fit has {directions:,} directions for {self.n_observed:,} rows, so its "
                "responses could be worked out from a file with rows=False. Share its summary and "
                "predictions, or save it with its rows and keep the file as you do the data."
            )

    def _shared_document(self, variables: dict[str, Variable], rows: bool) -> Document:
        """The part of a saved fit that does not depend on the subclass."""
        if not rows:
            self._require_rows_apart()
        fitted = Fitted(
            posterior=self._posterior,
            hyper=self._hyper,
            design=self._design,
            predictor=self._predictor,
            family=self._family,
            observed=self._observed,
            counts=self._counts,
        )
        return write_fitted(fitted, variables, rows)

    def _describe(self, level: float) -> list[str]:
        """The first lines of the summary."""
        heading = f"{self._family._name} likelihood, {self.n_observed:,} rows"
        if self.n_missing:
            is_weighted = self._observed is not None and self._observed.weights is not None
            reason = "a missing value or a weight of 0" if is_weighted else "a missing value"
            heading += f" ({self.n_missing:,} skipped for {reason})"
        return [heading, *self._predictor.describe(self._design)]

    def _scatter(self, ax: Axes, x: np.ndarray) -> None:
        """Plot the responses on the scale of the mean, with the offset taken out."""
        data = self._fitted()
        if data.trials is not None:
            y = data.y / np.maximum(data.trials, 1)
        elif self._family._link in ("log", "logit"):
            y = data.y / np.exp(data.offset)
        elif self._family._link == "identity":
            y = data.y - data.offset
        else:
            y = data.y

        # More points than about this many slow a plot, and show no more.
        plotted_rows = 5000
        shown = slice(None, None, max(1, len(y) // plotted_rows))
        ax.plot(
            x[shown], y[shown], ".", color="0.45", markersize=3, alpha=0.6, label="data", zorder=1
        )
