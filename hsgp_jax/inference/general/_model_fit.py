"""Fits of general models."""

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
from ._model import Model, Problem

_BATCH = 250


@lru_cache(maxsize=64)
def _batched(function: Callable[..., Any]) -> Callable[..., Any]:
    def run(bundle: tuple[PyTree, Space], hyper: dict[str, Array], z: Array) -> PyTree:
        model, latent = bundle

        def one(hyper: dict[str, Array], z: Array) -> PyTree:
            params = hyper | latent.constrain(z)[0]
            return function(params) if model is None else function(model, params)

        return jax.vmap(one)(hyper, z)

    return run


def over_draws(
    function: Callable[..., Any],
    bundle: tuple[PyTree, Space],
    hyper: Params,
    z: np.ndarray,
    foreign: bool = False,
) -> PyTree:
    """`function(model, params)` for each row of `hyper` and `z`. A user's code is `foreign`."""
    bound = Bound(bundle)
    program = (_batched.__wrapped__ if foreign else _batched)(function)
    if foreign:
        bound.afresh(program)
    batches = np.resize(np.arange(len(z)), (-(-len(z) // _BATCH), _BATCH))
    parts = [bound(program, take(hyper, rows), z[rows]) for rows in batches]
    return jax.tree.map(lambda *p: np.concatenate(p)[: len(z)], *parts)


def _weights(model: Any, params: dict[str, Array]) -> dict[str, Array]:
    return params


def _log_likelihood(model: Model, params: dict[str, Array]) -> Array:
    return model.log_likelihood(params)


@dataclass(frozen=True, eq=False, repr=False)
class ModelFit(Fit):
    """The fit of a `Model`. Its `params` and `draws` include the weights."""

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

    def _map(
        self,
        function: Any,
        model: Any,
        key: Key = None,
        n: int | None = None,
        foreign: bool = False,
    ) -> PyTree:
        posterior = self._posterior
        index, z = posterior.sample(generator(posterior.seed if key is None else key), n)
        return over_draws(function, (model, self._latent), take(posterior.hyper, index), z, foreign)

    def evaluate(
        self, function: Callable[[dict[str, Array]], Any], key: Key = None, n: int | None = None
    ) -> Any:
        """Posterior draws of `function(params)`, a JAX function, stacked along a new first axis.

        Use this, not `draws`, for anything that depends on several parameters: under `map` only
        these draws are joint. By default there are as many as in `draws`.
        """
        return self._map(
            function, None, key, n if n is None else whole_number(n, "n"), foreign=True
        )

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        if self._posterior.pointlike:
            point = Coordinates(self._latent).natural(self._posterior.latent)
            count = self._posterior.shape[1]
            return {name: np.broadcast_to(v, (count, *v.shape[1:])) for name, v in point.items()}
        values = self._map(_weights, ())
        return {name: values[name] for name in self._latent.names}

    def _document(self, rows: bool) -> Document:
        return {
            "type": "fit_model",
            "hyperparameters": write_space(self._hyper),
            "weights": write_space(self._latent),
            "posterior": write_posterior(self._posterior),
        }

    @classmethod
    def _restored(cls, document: Document, priors: PriorReader) -> Self:
        spaces = priors.space(document["hyperparameters"]), priors.space(document["weights"])
        return cls(read_posterior(document["posterior"]), *spaces, None)

    def _pointwise(self) -> np.ndarray:
        return self._map(_log_likelihood, self.model, foreign=type(self) is ModelFit)


def _require_known(problem: Problem, starts: list[Params]) -> None:
    spaces = problem.hyper, problem.latent
    names = {name for space in spaces for name in (*space.names, *space.fixed)}
    if unknown := {name for start in starts for name in start} - names:
        raise ValueError(
            f"initial() names {sorted(unknown)}, but the parameters are {sorted(names)}."
        )


def fit_model(
    model: Model, *, method: Method = "map", optimizer: Optimizer = None, key: Key = None
) -> ModelFit:
    """Fit a `Model` of your own. `method`, `optimizer` and `key` are as for `fit`.

    With hyperparameters θ and weights z, the posterior is ∝ p(θ) p(z) p(data | θ, z). "map" takes a
    Gaussian at the mode of z for each θ, by automatic differentiation.

    ```python
    import numpy as np
    import numpyro.distributions as dist
    import hsgp_jax as hs

    x = np.linspace(0, 10, 200)
    y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)


    class Curve(hs.Model):
        basis: np.ndarray  # (n, m)
        y: np.ndarray  # (n,)

        def hyperparameters(self):
            return {"sigma": dist.HalfNormal(1.0)}

        def weights(self):
            return {"z": self.basis.shape[1:]}

        def log_likelihood(self, params):
            return hs.likelihoods.gaussian(self.y, self.basis @ params["z"], params["sigma"])


    fit = hs.fit_model(Curve(np.column_stack([np.sin(x), np.cos(x)]), y))
    print(fit.params["sigma"], fit.draws["z"].shape)  # (chains, draws, 2)
    ```
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of a subclass of hs.Model, got {model!r}.")
    if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(model)):
        # The caller may go on to change their arrays.
        model = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, model)
    with in_float64(), working("Fitting"):
        problem = Problem.of(model)
        starts = model.initial()
        _require_known(problem, starts)
        at = np.zeros(problem.hyper.size), np.zeros(problem.latent.size)
        problem = replace(problem, fingerprint=Bound(problem).fingerprint(Problem.energy, *at))
        rng = generator(key)
        posterior = infer(problem, starts or [{}], method, optimizer, rng, Hints(unknown=True))
    return ModelFit(posterior.seeded(key, rng), problem.hyper, problem.latent, model)
