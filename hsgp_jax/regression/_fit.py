"""Fits with one linear predictor."""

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
from ..likelihoods._checks import require_counts
from ..likelihoods._custom import Custom
from ..likelihoods._family import Family
from ..reporting._plot import Axes
from ..reporting._warnings import warn
from ..saving._archive import Document
from ..tables._column import show
from ..tables._table import require_aligned
from ..tables._variable import Variable
from ._core import Fitted
from ._format import write_fitted
from ._residuals import quantile_residuals
from .direct._loo import LeaveOneOut, leave_one_out
from .iterative._predictor import IterativePredictor
from .model._design import Design, Rows
from .model._observed import Extras, Observed, known_noise, require_once, vector
from .predictive._contrast import Contrast
from .predictive._custom import CustomPrediction
from .predictive._derivative import require_smooth
from .predictive._kriging import KnotPredictor
from .predictive._prediction import Prediction
from .predictive._predictor import Predictor, PredictorPosterior, Rescaled
from .subspace._sites import row_chunks

# A contrast's sds come from this many draws, which leave 1%; or 9%, where each draw is a solve.
_CONTRAST_DRAWS = 4000
_SOLVED_DRAWS = 64
# A posterior holds a sum of the responses for each direction. With more than this many for each
# row, those sums come near to giving the responses themselves.
_MOST_DIRECTIONS = 0.75


@dataclass(frozen=True, eq=False, repr=False)
class LinearFit(Fit):
    """What the results of `fit` and `regress` share: predictions, derivatives, `loo` and saving."""

    _design: Design
    _predictor: Predictor
    _family: type[Family]
    _observed: Observed | None
    _counts: tuple[int, int]

    @property
    def n_observed(self) -> int:
        """The number of rows that were fitted."""
        return self._counts[0]

    @property
    def n_missing(self) -> int:
        """The number of rows that were skipped for a missing value, or a weight of 0."""
        return self._counts[1]

    @cached_property
    def _kernel(self) -> Kernel:
        return self._design.kernel_at(self._posterior.mode[0])

    @cached_property
    def model(self) -> Any:
        """The `HSGP` or `ExactGP` at the posterior mode, without the coefficients."""
        exact = self._design.kernel and self._design.expansion is None
        rows = self._fitted().rows if self._has_rows or exact else None
        return self._design.kernel and self._predictor.layer(
            self._design, *self._posterior.mode, rows
        )

    def _coefficients(self, index: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
        values = self._design.coefficient_values(self._posterior.hyper, index, z)
        return dict(zip(self._design.coefficients, values.T, strict=True))

    def _reported(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: v for name, v in values.items() if name not in self._posterior.hyper}

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        return self._coefficient_draws

    @property
    def _coefficient_draws(self) -> dict[str, np.ndarray]:
        p = len(self._design.coefficients)
        return self._reported(self._coefficients(*self._posterior.leading(p))) if p else {}

    def _derived_estimates(self) -> Params:
        probabilities = self._posterior.probabilities
        z = self._posterior.latent
        values = self._reported(self._coefficients(np.arange(len(z)), z))
        return {name: probabilities @ v for name, v in values.items()}

    @abc.abstractmethod
    def _encode(self, x: Values, mask: np.ndarray | None = None) -> tuple[Rows, np.ndarray | None]:
        """New inputs as rows for the terms that `mask` keeps, with any offset that they hold."""

    @abc.abstractmethod
    def _variable(self, factor: int, axis: int) -> Variable | None:
        """The encoding of one input of a factor, if that held dates or labels."""

    @property
    def _has_rows(self) -> bool:
        return self._observed is not None and len(self._observed.y) > 0

    def _fitted(self) -> Observed:
        if self._observed is None or not self._has_rows:
            raise ValueError(
                "This needs the fitted rows, but a fit from chunks or shards keeps no rows, nor "
                "does one that was saved with rows=False. Pass the inputs to predict at."
            )
        return self._observed

    def _latent(self, rows: Rows, offset: np.ndarray) -> PredictorPosterior:
        return PredictorPosterior(
            self._predictor, self._posterior, rows, offset, self._design.full_mask
        )

    def _without_offset(self, rows: Rows, kind: str, mask: np.ndarray | None = None) -> Prediction:
        """The posterior at encoded rows, of the terms that `mask` keeps or else of all."""
        latent = self._latent(rows, np.zeros(len(rows.columns)))
        latent = latent if mask is None else replace(latent, mask=mask)
        return self._prediction(latent, kind)

    def _masked(self, rows: Rows, mask: np.ndarray) -> tuple[Rows, np.ndarray]:
        return rows, mask

    def _prediction(
        self, latent: PredictorPosterior, kind: str, *known: np.ndarray | None
    ) -> Prediction:
        if isinstance(self._family, Custom) and kind in ("mean", "observation"):
            self._family.require("mean" if kind == "mean" else "sample", f"kind={kind!r}")
            return CustomPrediction(latent, self._family, kind, *known)
        return Prediction(latent, self._family, kind, *known)

    def _contrast(self, first: Prediction, second: Prediction) -> Prediction:
        ours = first._latent
        theirs = second._latent
        if len(ours) != len(theirs):
            raise ValueError(
                f"A contrast pairs the rows of two tables, but they have {len(ours):,} and "
                f"{len(theirs):,}. Repeat the rows of the shorter one."
            )
        count = _CONTRAST_DRAWS
        if isinstance(self._predictor, IterativePredictor):
            count = _SOLVED_DRAWS
        plain = self._predictor, self._posterior, ours.rows, ours.offset, ours.mask
        return Prediction(Contrast(*plain, theirs, count), self._family, "latent")

    def _check_domain(self, rows: Rows) -> None:
        """Raise outside the domain, and warn where the boundary has taken much of the variance."""
        design = self._design
        for k, (i, axis, wave) in enumerate(design.expansion.waves() if design.expansion else ()):
            factor = parts(self._kernel)[i]
            if not isinstance(design.expansion.bases[i][axis], Sine) or factor.moves:
                continue
            x = rows.inputs[i][:, axis]
            name = design.expansion.names[i][axis]
            far = x[np.argmax(np.abs(x - wave.center))]
            reach = abs(far - wave.center)
            variable = self._variable(i, axis)
            at, low, high = (
                show(float(v), variable.kind if variable else "float") for v in (far, *wave.domain)
            )
            remedy = "Refit with ranges= that cover it, or on an HSGP that is built to."
            if reach > wave.half_length * (1 + 1e-9):
                raise ValueError(
                    f"{name} = {at} lies outside this fit's domain [{low}, {high}]. {remedy}"
                )
            sound = wave.half_range * (1 + 1e-9)
            if isinstance(self._predictor, IterativePredictor):
                sound += self._predictor.sound_padding(k) * (wave.half_length - wave.half_range)
            if reach > sound and self._predictor.uses_basis(i):
                with in_float64():
                    reaching = Sine(wave.center, reach, wave.half_length / reach, wave.m)
                    lost = factor.spectrum(axis).errors(reaching)[1]
                if lost > 0.03:
                    warn(
                        f"{name} = {at} is so near the boundary of the basis that it lacks "
                        f"{lost:.0%} of the prior variance there. {remedy}"
                    )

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
        offset, trials, se, _ = extras
        require_aligned({"the new rows": x} | extras._asdict())
        held = None
        counted = self._family._takes("trials")
        if x is None:
            fitted = self._fitted()
            rows = fitted.rows
            held = fitted.offset if offset is None else None
            trials = fitted.trials if trials is None else trials
            se = fitted.se if se is None else se
        else:
            needs_offset = self._observed is not None and self._observed.needs_offset
            if kind == "observation" and needs_offset and offset is None:
                raise ValueError(
                    'This fit had offset=, so kind="observation" needs it for the new rows too. '
                    "With offset=0 they have a unit exposure."
                )
            rows, held = self._encode(x, mask)
            if guarded or any(map(self._predictor.uses_basis, range(len(rows.inputs)))):
                self._check_domain(rows)
        n = len(rows.columns)
        offset = vector(0.0 if offset is None else offset, "offset", n)
        require_once(offset, held)
        offset = offset if held is None else offset + held
        require_finite(offset, "offset")
        if trials is not None and not counted:
            raise ValueError(f"trials is for the binomial likelihoods, not {self._family._name!r}.")
        counted &= trials is not None or self._family._link is not None
        if counted and kind == "observation":
            if trials is None and self._observed and self._observed.needs_trials:
                raise ValueError('kind="observation" needs trials= for the new rows.')
            trials = vector(1.0 if trials is None else trials, "trials", n)
            require_finite(trials, "trials")
            require_counts(trials, "trials")
        else:
            trials = None
        had_se = self._observed is not None and self._observed.se is not None
        if kind == "observation" and had_se and se is None:
            raise ValueError(
                'This fit had se=, so kind="observation" needs it for the new rows too. With se=0 '
                "they have the noise of sigma alone."
            )
        se = known_noise(se, n, self._family)
        rows, mask = (rows, None) if mask is None else self._masked(rows, mask)
        latent = self._latent(rows, offset)
        return self._prediction(
            latent if mask is None else replace(latent, mask=mask), kind, trials, se
        )

    def _derivative(self, rows: Rows, fitted: bool, scales: np.ndarray | None = None) -> Prediction:
        self._predictor.require("derivative()")
        if not fitted:
            self._check_domain(rows)
        with in_float64():
            require_smooth(self._design, rows, self._posterior.mode[0])
        if scales is None:
            return self._without_offset(rows, "latent")
        latent = self._predictor, self._posterior, rows, 0 * scales, self._design.full_mask
        return self._prediction(Rescaled(*latent, scales), "latent")

    @cached_property
    def _loo(self) -> LeaveOneOut:
        self._predictor.require("loo()")
        assert isinstance(self._predictor, KnotPredictor)
        return leave_one_out(
            self._predictor, self._hyper, self._posterior, self._fitted(), self._family
        )

    def loo(self) -> LeaveOneOut:
        """Leave-one-out cross-validation in closed form, with `elpd`, `se` and `pointwise`.

        `pointwise[i]` is log p(y_i | the other rows) times the row's weight, of shape (n,). `elpd`
        is its sum and `se` is √(n · its variance). Higher is better; `hs.compare` ranks several
        fits.
        """
        return replace(self._loo, pointwise=self._loo.pointwise.copy())

    def residuals(self, key: Key = None) -> np.ndarray:
        """Quantile residuals of the fitted rows, (n,): standard normal if the model is right.

        Each is Φ⁻¹(F(y_i)), for the distribution F of that response given the other rows. For
        counts it is drawn from within F's step at y_i, which `key` seeds.
        """
        if isinstance(self._family, Custom):
            raise ValueError(
                f"residuals() needs a distribution function, which {self._family._name} does not "
                'have. Compare the responses with the draws of predict(kind="observation").'
            )
        self._predictor.require("residuals()")
        assert isinstance(self._predictor, KnotPredictor)
        fitted = self._hyper, self._posterior, self._fitted(), self._family
        return quantile_residuals(self._predictor, *fitted, key)

    def _prior_draws(self, prediction: Prediction, key: Key, n: int) -> np.ndarray:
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
        index = np.arange(n) if self._hyper.size else np.zeros(n, int)
        eta = prediction._latent.prior_draws(rng, Hyperdraws(hyper, index))
        return prediction._on_scale(rng, hyper, index, eta)

    def _pointwise(self) -> np.ndarray:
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
        latent = self._latent(data.rows, data.offset)
        likelihood = data.likelihood(self._family)
        index, z = latent.sample(generator(None), None)
        out = latent.values(index, z)
        for draws in row_chunks(*out.shape):
            with in_float64():
                params = take(self._posterior.hyper, index[draws, None])
                out[draws] = likelihood.log_prob(out[draws], params)
        return out

    def _require_rows_apart(self) -> None:
        """Refuse to save without its rows a fit that still holds them, or needs them."""
        predictor = self._predictor
        if isinstance(predictor, IterativePredictor):
            if predictor.reads_rows:
                raise ValueError(
                    "This fit's finest detail is read from its rows, so with rows=False its means "
                    "would move. Save it with its rows, or share its predictions."
                )
            return
        directions = self._posterior.latent.shape[1]
        if self._has_rows and directions > _MOST_DIRECTIONS * self.n_observed:
            raise ValueError(
                f"This fit has {directions:,} directions for {self.n_observed:,} rows, so its "
                "responses could be worked out from a file with rows=False. Share its summary and "
                "predictions, or save it with its rows and keep the file as you do the data."
            )

    def _shared_document(self, variables: dict[str, Variable], rows: bool) -> Document:
        if not rows:
            self._require_rows_apart()
        fitted = Fitted(*(getattr(self, f"_{name}") for name in Fitted._fields))
        return write_fitted(fitted, variables, rows)

    def _observations(self) -> np.ndarray:
        return self._fitted().y

    def _describe(self, level: float) -> list[str]:
        design = self._design
        skipped = f" ({self.n_missing:,} skipped for a missing value"
        weighted = self._observed is not None and self._observed.weights is not None
        skipped += " or a weight of 0)" if weighted else ")"
        lines = [
            f"{self._family._name} likelihood, {self.n_observed:,} rows"
            + skipped * bool(self.n_missing)
        ]
        return lines + self._predictor.describe(design)

    def _scatter(self, ax: Axes, x: np.ndarray) -> None:
        """Plot the responses on the scale of the mean, with the offset taken out."""
        data = self._fitted()
        link = self._family._link
        y = (
            data.y / np.exp(data.offset)
            if link in ("log", "logit")
            else data.y - data.offset * bool(link)
        )
        y = y if data.trials is None else data.y / np.maximum(data.trials, 1)
        shown = slice(None, None, max(1, len(y) // 5000))
        ax.plot(
            x[shown], y[shown], ".", color="0.45", markersize=3, alpha=0.6, label="data", zorder=1
        )
