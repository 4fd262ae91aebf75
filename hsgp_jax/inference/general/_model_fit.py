"""`fit_model`, and the fit of a general model that it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._arrays import Params, take, whole_number
from ...priors._space import Space
from ...reporting._progress import working
from ...saving._archive import Document
from ...saving._priors import PriorReader, write_space
from .._compile import Bound, in_float64
from .._coordinates import Coordinates
from .._fit import Fit
from .._format import read_posterior, write_posterior
from .._mode import Optimizer
from .._nuts import Method
from .._posterior import Key, generator
from ._engine import Hints, infer
from ._model import FlatModel, Model

# Draws go through a function in batches of this size, so that one program serves any number.
_BATCH_DRAWS = 250


def _batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function(model, params)` as a function of a batch of hyperparameters and weights."""

    def run(bundle: tuple[PyTree, Space], hyper: dict[str, Array], z: Array) -> PyTree:
        model, latent = bundle

        def of_draw(hyper: dict[str, Array], z: Array) -> PyTree:
            weights, _ = latent.constrain(z)
            params = hyper | weights
            if model is None:
                return function(params)
            return function(model, params)

        return jax.vmap(of_draw)(hyper, z)

    return run


# The same function object each time, so that its compiled program is found again.
_kept_batched = lru_cache(maxsize=64)(_batched)


def over_draws(
    function: Callable[..., Any],
    bundle: tuple[PyTree, Space],
    hyper: Params,
    z: np.ndarray,
    foreign: bool = False,
) -> PyTree:
    """Return `function(model, params)` for each draw, stacked along a new first axis.

    Args:
        function: a JAX function. It takes `params` alone if the model is None.
        bundle: the model, and the space of its weights.
        hyper: the natural value of each hyperparameter, (draws, ...).
        z: the unconstrained weights, (draws, p).
        foreign: whether `function` is a user's code, which is traced anew since it may read a
            global that has changed.
    """
    bound = Bound(bundle)
    if foreign:
        program = _batched(function)
        bound.afresh(program)
    else:
        program = _kept_batched(function)

    # The last batch is filled up with the first draws again.
    count = len(z)
    batch_count = math.ceil(count / _BATCH_DRAWS)
    batches = np.resize(np.arange(count), (batch_count, _BATCH_DRAWS))
    results = [bound(program, take(hyper, draws), z[draws]) for draws in batches]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _all_params(model: Any, params: dict[str, Array]) -> dict[str, Array]:
    return params


def _log_likelihood(model: Model, params: dict[str, Array]) -> Array:
    return model.log_likelihood(params)


@dataclass(frozen=True, eq=False, repr=False)
class ModelFit(Fit):
    """The fit of a `Model`, as `fit_model` returns it. Its `params` and `draws` have the weights.

    Example:
        import numpyro.distributions as dist

        class Rate(hs.Model):
            counts: np.ndarray

            def hyperparameters(self):
                return {"phi": dist.LogNormal(2.0, 1.0)}

            def weights(self):
                return {"log_rate": dist.Normal(0.0, 5.0)}

            def log_likelihood(self, params):
                return hs.likelihoods.negative_binomial(
                    self.counts, params["log_rate"], params["phi"]
                )

        fit = hs.fit_model(Rate(np.random.default_rng(0).poisson(12.0, 50)))
        rates = fit.evaluate(lambda params: jnp.exp(params["log_rate"]))
        print(rates.mean(), rates.std())
    """

    _latent: Space
    _model: Any

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        if self._model is None:
            raise ValueError(
                "A saved fit holds no code of yours. Use hs.load(path, model=your_model)."
            )
        return self._model

    def evaluate(
        self, function: Callable[[dict[str, Array]], Any], key: Key = None, n: int | None = None
    ) -> Any:
        """Return posterior draws of any function of the parameters.

        Use this, not `draws`, for anything that depends on several parameters: under `map` only
        these draws are joint.

        Args:
            function: a JAX function of `params`, a dict of the natural values of one draw.
            key: a JAX key or an integer, which seeds the draws.
            n: the number of draws. By default there are as many as in `draws`.

        Returns:
            What `function` returns, with a new first axis of length `n` on each array.
        """
        if n is not None:
            n = whole_number(n, "n")
        return self._map(function, None, key, n, foreign=True)

    def _map(
        self,
        function: Any,
        model: Any,
        key: Key = None,
        n: int | None = None,
        foreign: bool = False,
    ) -> PyTree:
        """Return `over_draws` of the `function`, for `n` joint draws from the posterior."""
        posterior = self._posterior
        rng = generator(posterior.seed if key is None else key)
        components, z = posterior.sample(rng, n)
        hyper = take(posterior.hyper, components)
        return over_draws(function, (model, self._latent), hyper, z, foreign)

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        """The draws of the weights, by name and in natural units."""
        posterior = self._posterior
        if not posterior.pointlike:
            draws = self._map(_all_params, model=())
            return {name: draws[name] for name in self._latent.names}

        draw_count = posterior.shape[1]
        draws = {}
        for name, value in Coordinates(self._latent).natural(posterior.latent).items():
            draws[name] = np.broadcast_to(value, (draw_count, *value.shape[1:]))
        return draws

    def _pointwise(self) -> np.ndarray:
        # The subclasses are fits of this package's own models.
        is_users_model = type(self) is ModelFit
        return self._map(_log_likelihood, self.model, foreign=is_users_model)

    def _document(self, rows: bool) -> Document:
        return {
            "type": "fit_model",
            "hyperparameters": write_space(self._hyper),
            "weights": write_space(self._latent),
            "posterior": write_posterior(self._posterior),
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        hyper = priors.space(document["hyperparameters"])
        latent = priors.space(document["weights"])
        posterior = read_posterior(document["posterior"])
        return cls(posterior, hyper, latent, None)


def _with_copied_arrays(model: Model) -> Model:
    """Return the model with its own NumPy arrays, since the caller may go on to change theirs."""
    if not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(model)):
        return model
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, model)


def _require_known_names(problem: FlatModel, starts: list[Params]) -> None:
    names = set[str]()
    for space in (problem.hyper, problem.latent):
        names.update(space.names, space.fixed)

    unknown = set[str]().union(*starts) - names
    if unknown:
        raise ValueError(
            f"initial() names {sorted(unknown)}, but the parameters are {sorted(names)}."
        )


def _with_fingerprint(problem: FlatModel) -> FlatModel:
    """Mark the problem by the trace of its energy, so that changed code gets new programs."""
    u = np.zeros(problem.hyper.size)
    z = np.zeros(problem.latent.size)
    return replace(problem, fingerprint=Bound(problem).fingerprint(FlatModel.energy, u, z))


def fit_model(
    model: Model, *, method: Method = "map", optimizer: Optimizer = None, key: Key = None
) -> ModelFit:
    """Fit a `Model` of your own.

    With hyperparameters θ and weights z, the posterior is ∝ p(θ) p(z) p(data | θ, z). "map" takes a
    Gaussian at the mode of z for each θ, by automatic differentiation. It warns if the posterior of
    z is far from Gaussian.

    Args:
        model: an instance of your subclass of `Model`, which holds the data.
        method: "map", "nuts" or a `NUTS`, as for `fit`; or "joint_map".
        optimizer: any Optax optimizer for the search for the mode; L-BFGS by default.
        key: a JAX key or an integer, which seeds the draws.

    Returns:
        A `ModelFit`, whose `params` and `draws` have the hyperparameters and the weights.

    Raises:
        TypeError: if `model` is not a `Model`.
        ValueError: if the model has no weights, gives one name to a hyperparameter and a weight, or
            has a name in `initial()` that is neither.

    Example:
        import numpyro.distributions as dist

        class Curve(hs.Model):
            basis: np.ndarray  # (n, m)
            y: np.ndarray  # (n,)

            def hyperparameters(self):
                return {"sigma": dist.HalfNormal(1.0)}

            def weights(self):
                return {"z": self.basis.shape[1:]}

            def log_likelihood(self, params):
                return hs.likelihoods.gaussian(self.y, self.basis @ params["z"], params["sigma"])

        x = np.linspace(0, 10, 200)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
        fit = hs.fit_model(Curve(np.column_stack([np.sin(x), np.cos(x)]), y))
        print(fit.params["sigma"], fit.draws["z"].shape)  # (chains, draws, 2)
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of a subclass of hs.Model, got {model!r}.")
    model = _with_copied_arrays(model)

    with in_float64(), working("Fitting"):
        problem = FlatModel.of(model)
        starts = model.initial()
        _require_known_names(problem, starts)
        problem = _with_fingerprint(problem)

        rng = generator(key)
        posterior = infer(problem, starts or [{}], method, optimizer, rng, Hints(unknown=True))
    return ModelFit(posterior.seeded(key, rng), problem.hyper, problem.latent, model)
