"""Run one of the three methods on a problem."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

from .._arrays import choose, warn
from ._compile import precise, serial_blas
from ._laplace import Conjugate, Laplace, Point
from ._minimize import minimize
from ._model import Problem
from ._nuts import NUTS, sample
from ._posterior import LAPLACE_DRAWS, Posterior, generator, take
from ._search import Mode, design_points, explore, refine, skewed_draws, warm_up
from ._steppers import require_optimizer

# Up to this many weights, "joint_map" uses Newton's method and so has a covariance.
NEWTON_LIMIT = 2048


def method_name(method: Any) -> str:
    if isinstance(method, NUTS):
        return "nuts"
    choose(method, ("map", "nuts", "joint_map"), "method")
    return method


def _joint_energy(point: tuple[Array, Array], problem: Problem, scale: Array) -> Array:
    return problem.energy(point[0] * scale, point[1])


class Engine:
    """Finds the mode on construction, so that a caller can see it before paying for the rest."""

    def __init__(
        self,
        problem: Problem,
        starts: list[dict[str, Any]],
        method: Any,
        optimizer: Any = None,
        scales: dict[str, float] | None = None,
        costly: bool = False,
    ) -> None:
        """`scales` guesses the posterior sd of unconstrained hyperparameters, where it is far from
        1.
        """
        require_optimizer(optimizer)
        self.problem, self.method, self.optimizer = problem, method_name(method), optimizer
        self.options = method if isinstance(method, NUTS) else NUTS()
        hyper, joint = problem.hyper, self.method == "joint_map"
        self.scale = np.ones(hyper.size)
        for name, _, part in hyper.pieces(self.scale):
            part[...] = (scales or {}).get(name, 1.0)
        points, z = hyper.starts(starts), problem.latent.starts(starts[:1], search=False)[0]
        self.solve: Any = None
        self._mode: Mode | None = None
        if joint and len(z) > NEWTON_LIMIT:
            with precise():
                start, problem = (points[0] / self.scale, z), jax.tree.map(_as_array, problem)
                result = minimize(
                    _joint_energy, start, problem, self.scale, optimizer=optimizer, rtol=1e-9
                )
            u, z = map(np.asarray, result.model)
            self.point = Point(u * self.scale, result.loss, mode=z, mean=z)
            self._mode = Mode(self.point, np.diag(self.scale), None, result.converged)
        else:
            self.solve = (
                Conjugate(problem) if hasattr(problem, "marginal") else Laplace(problem, z, joint)
            )
            # Tracing the model keeps one core busy, so the small programs compile on another.
            with serial_blas(self._width), ThreadPoolExecutor(1) as pool:
                small: list[Any] = [
                    pool.submit(warm_up),
                    pool.submit(self._natural, points[0][None]),
                ]
                self.point = explore(self.solve, points, self.scale, optimizer, costly)
                for job in small:
                    job.result()

    @property
    def _width(self) -> int:
        layout = self.problem.layout
        return self.problem.latent.size if layout is None else len(layout.border)

    def _natural(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """Padded to one length, so that one compiled program serves every call."""
        parts = [
            take(
                self.problem.hyper.natural(np.resize(part, (LAPLACE_DRAWS, u.shape[1]))),
                slice(len(part)),
            )
            for part in np.split(u, range(LAPLACE_DRAWS, len(u), LAPLACE_DRAWS))
        ]
        return jax.tree.map(lambda *p: np.concatenate(p), *parts)

    def estimate(self) -> dict[str, np.ndarray]:
        return jax.tree.map(lambda a: np.array(a[0]), self._natural(self.point.u[None]))

    def complete(self, point: Point) -> Point:
        point = self.solve.complete(point) if isinstance(self.solve, Conjugate) else point
        return point._replace(
            mean=np.asarray(point.mean), root=jax.tree.map(np.asarray, point.root)
        )

    def mode(self) -> Mode:
        if self._mode is None:
            with serial_blas(self._width):
                self._mode = refine(self.solve, self.point, self.scale, self.optimizer)
            self.point = self._mode.point
        return self._mode

    def posterior(self, key: Any) -> Posterior:
        with serial_blas(self._width):
            return self._posterior(generator(key))

    def _posterior(self, rng: np.random.Generator) -> Posterior:
        mode, d = self.mode(), self.problem.hyper.size
        if self.method == "nuts" and (d or not isinstance(self.solve, Conjugate)):
            return self._sampled(mode, rng)
        if not mode.converged:
            warn(
                "The optimizer did not converge, so this fit is unreliable (fit.converged is "
                "False). "
                "Look for terms that the data cannot tell apart, give firmer priors, or try "
                'method="nuts".'
            )
        points, shares, draws = [mode.point], np.ones(1), np.tile(mode.point.u, (LAPLACE_DRAWS, 1))
        if self.method != "joint_map":
            points, shares = design_points(self.solve, mode)
            draws = skewed_draws(self.solve, mode, rng.normal(size=draws.shape))
        points = [self.complete(point) for point in points]
        u = np.array([point.u for point in points])
        return Posterior(
            "joint_map" if self.method == "joint_map" else "map",
            mode.converged,
            None if self.solve is None else mode.point.log_likelihood,
            self.estimate(),
            (self.estimate(), points[0].mean),
            take(self._natural(draws), None),
            shares,
            self._natural(u),
            np.array([point.mean for point in points]),
            None if self.solve is None else [point.root for point in points],
            self.problem.layout,
        )

    def _sampled(self, mode: Mode, rng: np.random.Generator) -> Posterior:
        marginal, means = isinstance(self.solve, Conjugate), None
        u, z, statistics = sample(self.problem, mode, marginal, self.options, rng)
        shape, count = u.shape[:2], u.shape[0] * u.shape[1]
        flat = u.reshape(count, -1)
        if marginal:
            noise = rng.normal(size=(count, self.problem.latent.size))
            means, latent = self.solve.bound(_draw_weights, flat, noise)
        else:
            latent = z.reshape(count, -1)
        hyper = self._natural(flat)
        posterior = Posterior(
            "nuts",
            True,
            mode.point.log_likelihood,
            {name: values.mean(axis=0) for name, values in hyper.items()},
            (self.estimate(), self.complete(mode.point).mean),
            {name: values.reshape(*shape, *values.shape[1:]) for name, values in hyper.items()},
            np.full(count, 1 / count),
            hyper,
            latent,
            conditional_means=means,
            statistics=statistics,
        )
        sampled = u if marginal else np.concatenate([u, z[:, :, :: -(-z.shape[2] // 200)]], axis=2)
        faults = _faults(sampled, statistics["diverging"])
        if faults:
            warn(
                f"NUTS is not to be trusted here: {'; '.join(faults)}. Pass method=hs.NUTS(...) "
                "with "
                "more draws or a higher target_accept, or give firmer priors."
            )
        return replace(posterior, converged=not faults)


def _as_array(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, float) else leaf


def _draw_weights(problem: Any, u: Array, noise: Array) -> tuple[Array, Array]:
    def draw(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, root = problem.conditional(pair[0])
        return mean, mean + root.color(pair[1][:, None], problem.layout)[:, 0]

    return jax.lax.map(draw, (u, noise))


def diagnose(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and effective sample size of (chains, draws, ...), on ranks for heavy tails."""
    flat = draws.reshape(-1, *draws.shape[2:])
    ranks = np.argsort(np.argsort(flat, axis=0, kind="stable"), axis=0)
    scores = ndtri((ranks + 0.5) / len(flat)).reshape(draws.shape)
    return split_gelman_rubin(scores), np.abs(effective_sample_size(scores))


def _faults(draws: np.ndarray, diverging: np.ndarray) -> list[str]:
    r_hat, ess = diagnose(draws)
    checks = [
        (not r_hat.max() <= 1.05, f"R-hat reaches {r_hat.max():.2f}"),
        (not ess.min() >= 100, f"the effective sample size falls to {ess.min():.0f}"),
        (diverging.mean() > 0.005, f"{diverging.sum()} of {diverging.size} draws diverged"),
    ]
    return [message for failed, message in checks if failed]
