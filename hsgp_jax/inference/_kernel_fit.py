"""`fit`: a kernel or a process, on arrays, shards or chunks."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from .._arrays import as_numbers, is_sharded, is_traced
from ..gp._base import require_kernel
from ..gp._exact import ExactGP
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP
from ..gp._sizing import Request
from ..kernels._base import Kernel
from ..kernels._inputs import column_name
from ._compile import precise
from ._data import Observed, Stream, moments
from ._design import Rows
from ._engine import method_name
from ._families import Family, family
from ._gram import entries
from ._model import require_hessian
from ._regress import Options, regress_terms
from ._regression_fit import KernelFit
from ._terms import kernel_terms


def _observed(
    kernel: Kernel, x: Any, y: Any, offset: Any, trials: Any, likelihood: Family
) -> tuple[Observed, Any]:
    inputs = kernel._select(x)
    if is_traced(inputs):
        raise TypeError(
            "x is traced, but fit runs in Python. Under jit or vmap use hs.gaussian_map."
        )
    inputs = tuple(np.asarray(a, np.float64) for a in inputs)
    return Observed.checked(
        Rows(np.ones((len(inputs[0]), 1)), inputs), y, offset, trials, likelihood
    ), inputs


def _chunks(gp: Any, chunks: Any, likelihood: Family) -> Stream:
    def read() -> Iterator[tuple[Observed, None]]:
        for number, chunk in enumerate(chunks):
            if not isinstance(chunk, tuple | list) or len(chunk) not in (2, 3):
                raise TypeError("Without y, x must yield chunks (x, y) or (x, y, offset).")
            try:
                if len(chunk[1]):
                    x, y, offset = (*chunk, None)[:3]
                    part, inputs = _observed(gp.kernel, x, y, offset, None, likelihood)
                    gp._expansion.locate(gp.kernel, inputs)
                    yield part, None
            except ValueError as error:
                raise ValueError(f"In chunk {number}: {error}") from None

    return Stream(read, False)


def _shards(kernel: Kernel, x: Any, y: Any, offset: Any, likelihood: Family) -> Stream:
    """Each device reduces its own rows."""

    def local(array: Any, shard: Any) -> Any:
        if not is_sharded(array):
            return array if np.ndim(array) == 0 else np.asarray(array)[shard.index[0]]
        for own in array.addressable_shards:
            if own.index[0] == shard.index[0] and own.data.shape[1:] == array.shape[1:]:
                return np.asarray(own.data)
        raise ValueError("x, y and offset must be sharded in the same way, by rows only.")

    def read() -> Iterator[tuple[Observed, Any]]:
        for shard in y.addressable_shards:
            if shard.replica_id == 0:
                xs, ys, offsets = jax.tree.map(partial(local, shard=shard), (x, y, offset))
                device = None if shard.device.platform == "tpu" else shard.device
                yield _observed(kernel, xs, ys, offsets, None, likelihood)[0], device

    return Stream(read, not y.is_fully_addressable)


def widen(kernel: Kernel, inputs: Any, ranges: Any) -> list[np.ndarray]:
    """The lowest and highest of each factor's inputs, stretched to `ranges`."""
    ends = [
        np.array(
            [
                [float(f(x[:, i])) for i in range(x.shape[1])]
                for f in (lambda c: c.min(), lambda c: c.max())
            ]
        )
        for x in inputs
    ]
    names = [
        [column_name(path, i, x.shape[1]) for i in range(x.shape[1])]
        for (_, path), x in zip(kernel._factors(), inputs, strict=True)
    ]
    known = list(dict.fromkeys(name for own in names for name in own))
    if ranges is None:
        return ends
    if not isinstance(ranges, Mapping):
        pairs = as_numbers(ranges, "ranges")
        if pairs.size != 2 * len(known):
            raise ValueError(f"ranges must give (low, high) for each of {known}, got {ranges!r}.")
        ranges = dict(
            zip(
                sorted(known, key=lambda n: (len(n), n))
                if known[0].startswith("column ")
                else known,
                pairs.reshape(-1, 2),
                strict=True,
            )
        )
    for key, pair in ranges.items():
        name, pair = (
            f"column {key} of x" if isinstance(key, int) else key,
            as_numbers(pair, "ranges"),
        )
        if name not in known:
            raise ValueError(f"ranges names {key!r}, but the inputs are {known}.")
        if pair.shape != (2,) or not -np.inf < pair[0] <= pair[1] < np.inf:
            raise ValueError(f"The range of {name} must be a finite (low, high), got {pair}.")
        for own, end in zip(names, ends, strict=True):
            for i in (i for i, other in enumerate(own) if other == name):
                end[:, i] = min(end[0, i], pair[0]), max(end[1, i], pair[1])
    return ends


def fit(
    kernel_or_gp: Kernel | HSGP | ExactGP,
    x: Any,
    y: Any = None,
    likelihood: str = "gaussian",
    method: Any = "map",
    *,
    priors: Mapping[str, Any] | None = None,
    prior_set: str | None = None,
    offset: Any = None,
    trials: Any = None,
    ranges: Any = None,
    optimizer: Any = None,
    key: Any = None,
) -> KernelFit:
    """Fit y ~ likelihood(link⁻¹(intercept + offset + f(x))), where f is a Gaussian process.

    The work is done in float64 whatever JAX's setting, which is left as it was.

    Args:
        kernel_or_gp: a kernel, whose basis is sized to the data and resized as needed; or an `HSGP`
            or `ExactGP`, which is used as it is, with a warning if the basis is too poor.
        x: the inputs: (n,), (n, D) or a dict of columns. Without `y`, an iterable of `(x, y)`
            chunks that is read once; that needs an `HSGP` and the Gaussian likelihood.
        y: the responses. Rows with NaN are skipped.
        likelihood: "gaussian", "poisson", "negative_binomial", "binomial" or "beta_binomial".
        method: "map" integrates out the weights and optimizes the rest. "nuts", or an `hs.NUTS`,
            samples. "joint_map" optimizes weights and all, which suits very large bases but
            overestimates α and underestimates ρ, often several times over.
        priors: name → a NumPyro distribution in the data's units, or a number that fixes it.
        prior_set: "lgpr" for that package's priors in place of the weaker defaults.
        offset: a known part of the predictor, such as a log exposure.
        trials: the number of trials, for the binomial likelihoods; 1 by default.
        ranges: (low, high) for each input, or a dict of them, to widen the domain for forecasts.
        optimizer: an Optax optimizer for the hyperparameters; L-BFGS by default.
        key: a JAX key or an integer, for the draws. Without one, results repeat.
    """
    gp = kernel_or_gp if isinstance(kernel_or_gp, HSGP | ExactGP) else None
    kernel = require_kernel(kernel_or_gp if gp is None else gp.kernel)
    options = Options(family(likelihood), method, priors, prior_set, optimizer, key)
    if gp is not None and gp.beta.ndim > 1:
        raise ValueError(
            'fit takes no groups=. Multiply the kernel by hs.Categorical(levels).on("g") instead.'
        )
    if isinstance(gp, HSGP) and ranges is not None:
        raise ValueError(
            "ranges is for a kernel; an HSGP has its domain already. Build it on wider inputs."
        )
    reducible = (
        likelihood == "gaussian"
        and trials is None
        and method_name(method) != "joint_map"
        and not isinstance(gp, ExactGP)
        and not any(factor._moves() for factor, _ in kernel._factors())
    )
    data: Observed | Stream
    with precise():
        if y is None:
            if not (reducible and gp is not None and offset is None):
                raise ValueError(
                    "y is missing. Chunks of (x, y) can stand in for x and y only with an HSGP of "
                    'unwarped kernels, the Gaussian likelihood, and "map" or "nuts".'
                )
            data = _chunks(gp, x, options.family)
        elif is_sharded(y) and reducible:
            data, inputs = _shards(kernel, x, y, offset, options.family), kernel._select(x)
        elif is_sharded(y) and not y.is_fully_addressable:
            raise ValueError(
                "Across processes, fit takes only unwarped kernels and the Gaussian likelihood."
            )
        else:
            data, inputs = _observed(kernel, x, y, offset, trials, options.family)

        expansion, asked = gp._expansion if isinstance(gp, HSGP) else None, None
        if gp is None:
            expansion = Expansion.cover(kernel, widen(kernel, inputs, ranges))
            asked = [Request() for _ in expansion.waves()]
        if y is None:
            # The one pass gives the statistics and the moments together.
            bare = kernel_terms(kernel, expansion, None, [np.ones(len(n)) for n in expansion.names])  # type: ignore[union-attr]
            design = bare.design({"intercept": 0.0}, expansion)
            require_hessian(design.size, entries(design), 3)
            data.reduce(design)  # type: ignore[union-attr]
        summary = data.moments() if isinstance(data, Stream) else moments([data])
        if isinstance(data, Observed):
            _check_inputs(kernel, data)
        # An input that happens to be constant gives its length scale no unit.
        spreads = [np.where(spread > 0, spread, 1.0) for spread in summary.spreads]
        return KernelFit(
            **regress_terms(kernel_terms(kernel, expansion, asked, spreads), data, summary, options)
        )


def _check_inputs(kernel: Kernel, data: Observed) -> None:
    """Faults that compiled code would only turn into NaN."""
    for (factor, path), x in zip(kernel._factors(), data.rows.inputs, strict=True):
        if hasattr(factor, "levels"):
            factor._locate((), x, [column_name(path, 0, 1)])
