"""GPyTorch's exact and KISS-GP fits of Gaussian rows, by Adam, as its manual has them.

Neither has a rule for stopping. So each gets the fewest steps that bring its expected log density
of a new row near ours, and only those steps and one prediction are timed.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._tools import Row, peer
from ._series import NEW, REFERENCE, START, Answer, Case
from ._workers import Measure

_NEAR_NATS = 0.002
_PATIENCE_SECONDS = 6.0
_LEARNING_RATE = 0.2


def _model(kiss: bool, nodes: int, x: Any, y: Any) -> Any:
    gpytorch = peer("gpytorch")
    matern = gpytorch.kernels.MaternKernel(nu=2.5)
    matern.lengthscale = START["rho"]
    kernel = gpytorch.kernels.ScaleKernel(matern)
    kernel.outputscale = START["alpha"] ** 2
    if kiss:
        kernel = gpytorch.kernels.GridInterpolationKernel(kernel, nodes, grid_bounds=[(-1.1, 1.1)])
    noise = gpytorch.likelihoods.GaussianLikelihood()
    noise.noise = START["sigma"] ** 2

    class Regression(gpytorch.models.ExactGP):
        def __init__(self) -> None:
            super().__init__(x, y, noise)
            self.level = gpytorch.means.ConstantMean()
            self.level.constant = y.mean().item()
            self.kernel = kernel

        def forward(self, x: Any) -> Any:
            return gpytorch.distributions.MultivariateNormal(self.level(x), self.kernel(x))

    return Regression().to(x.device, x.dtype)


def _nats_lost(reference: Answer, mean: np.ndarray, sigma: float) -> float:
    """The mean divergence of N(mean, σ) from the reference's distribution of a new row."""
    squared_error = reference.sigma**2 + np.mean((mean - reference.mean) ** 2)
    return np.log(sigma / reference.sigma) + squared_error / (2 * sigma**2) - 0.5


def _steps(model: Any) -> Iterator[float]:
    """Take a step of Adam for each σ that is asked for."""
    optimizer = peer("torch").optim.Adam(model.parameters(), lr=_LEARNING_RATE)
    evidence = peer("gpytorch").mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    while True:
        model.train()
        optimizer.zero_grad()
        loss = -evidence(model(*model.train_inputs), model.train_targets)
        loss.backward()
        optimizer.step()
        # Reading it waits for the device.
        yield model.likelihood.noise.item() ** 0.5


def _predict(model: Any) -> np.ndarray:
    model.eval()
    with peer("torch").no_grad(), peer("gpytorch").settings.skip_posterior_variances():
        return model(model.train_targets.new_tensor(NEW)).mean.cpu().numpy()


def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def _race(model: Any, reference: Answer) -> Row:
    steps = _steps(model)
    training = 0.0
    count = 0
    while training < _PATIENCE_SECONDS:
        sigma, seconds = _timed(next, steps)
        training += seconds
        count += 1
        # While σ alone loses too much, no prediction is needed to tell.
        if _nats_lost(reference, reference.mean, sigma) > _NEAR_NATS:
            continue
        mean, predicting = _timed(_predict, model)
        if _nats_lost(reference, mean, sigma) <= _NEAR_NATS:
            distance = Answer(mean, True).distance(reference)
            return {"s": training + predicting, "off by, sd": distance, "note": f"{count} steps"}
    return {"s": training, "note": f"given up after {count} steps, so a lower bound"}


def compile_gpytorch(case: Case, kiss: bool) -> Measure:
    gpytorch = peer("gpytorch")
    torch = peer("torch")
    device = "cuda" if torch.cuda.is_available() else "cpu"
    x, y = (torch.tensor(a, dtype=torch.float64, device=device) for a in case.data())
    # The first step loads kernels and makes handles, which stands in for compilation.
    small = _model(kiss, case.m, x[:2000], y[:2000])
    next(_steps(small))
    _predict(small)

    def measure(earlier: Sequence[Row]) -> Iterator[Row]:
        reference = case.find(earlier, REFERENCE).get("answer")
        if reference is None:
            yield {"note": "skipped: there is no float64 answer to reach"}
            return
        # The exact fit factors its covariance, which at these sizes beats conjugate gradients.
        with gpytorch.settings.fast_computations(kiss, kiss, kiss):
            row = _race(_model(kiss, case.m, x, y), reference)
        if device == "cuda":
            row["device MB"] = torch.cuda.max_memory_allocated() / 1e6
        yield row

    return measure
