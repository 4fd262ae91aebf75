"""`fit`: a kernel or a process, on arrays, shards or chunks."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from .._arrays import Numeric, Values, is_sharded
from ..bases._waves import Sine
from ..gp._base import require_kernel
from ..gp._exact import ExactGP
from ..gp._expansion import Expansion
from ..gp._hsgp import HSGP, expansion_of, with_boundary
from ..gp._sizing import Request
from ..inference._compile import in_float64
from ..inference._mode import Optimizer
from ..inference._nuts import Method, method_name
from ..inference._posterior import Key
from ..kernels._base import Kernel
from ..kernels._parts import parts, select
from ..likelihoods._base import Likelihood
from ..likelihoods._continuous import Gaussian
from ..likelihoods._custom import family_of
from ..priors._defaults import GivenPriors, asks_for_period
from ..tables._table import require_aligned
from ._core import fit_rows
from ._kernel_fit import KernelFit
from ._shard_fit import fit_shards
from ._stream_fit import fit_stream, read_once
from ._streams import from_chunks, from_shards
from .model._observed import Extras, moments_of, observe
from .model._reading import InputReader
from .model._setup import Options
from .model._terms import Terms, kernel_terms


def _pairs(ranges: Values | None, known: list[str]) -> Mapping[Any, Any]:
    if isinstance(ranges, Mapping):
        return ranges
    # NumPy would turn numbers beside text into text.
    pairs = np.asarray(ranges, object if np.asarray(ranges).dtype.kind == "U" else None)
    if pairs.size != 2 * len(known):
        raise ValueError(f"ranges must give (low, high) for each of {known}, got {ranges!r}.")
    ordered = sorted(known, key=lambda n: (len(n), n)) if known[0].startswith("column ") else known
    return dict(zip(ordered, pairs.reshape(-1, 2), strict=True))


def _widen(
    kernel: Kernel, reader: InputReader, inputs: Sequence[Numeric], ranges: Values | None
) -> list[np.ndarray]:
    """The lowest and highest of each factor's inputs, stretched to `ranges`."""
    ends = [np.array([x.min(axis=0), x.max(axis=0)], np.float64) for x in inputs]
    if ranges is None:
        return ends
    # Each axis by its own name and by its column's, with a view of its two ends.
    axes = [
        (*names, end[:, i])
        for part, end in zip(parts(kernel), ends, strict=True)
        for i, names in enumerate(
            zip_longest(part.names(end.shape[1]), reader.columns(part)[: end.shape[1]])
        )
    ]
    known = list(dict.fromkeys(name for name, _, _ in axes))
    for key, given in _pairs(ranges, known).items():
        wanted = f"column {key} of x" if isinstance(key, int) else key
        found = [a for a in axes if wanted == a[0] or (reader.order and wanted == a[1])]
        if not found:
            raise ValueError(
                f"ranges names {key!r}, but the inputs are {list(reader.order or known)}."
            )
        for _, column, end in found:
            pair = reader.ends(column, given)
            if pair.shape != (2,) or not -np.inf < pair[0] <= pair[1] < np.inf:
                raise ValueError(
                    f"The range of {wanted} must be a finite (low, high), got {given}."
                )
            end[:] = min(end[0], pair[0]), max(end[1], pair[1])
    return ends


def _covering(layer: HSGP | None, ends: list[np.ndarray]) -> list[np.ndarray]:
    """The `ends` of each factor's inputs, stretched to those that a `layer` was built on."""
    if layer is None or not ends:
        return ends
    expansion = expansion_of(layer)
    # For its errors: a wrong number of columns, or an input outside the domain.
    expansion.locate(layer.kernel, ends)
    factors = parts(layer.kernel)
    for factor, axis, wave in expansion.waves():
        if isinstance(wave, Sine) and not factors[factor].moves:
            low, high = ends[factor][:, axis]
            ends[factor][0, axis] = min(low, wave.center - wave.half_range)
            ends[factor][1, axis] = max(high, wave.center + wave.half_range)
    return ends


def _terms(
    kernel: Kernel,
    gp: HSGP | ExactGP | None,
    ends: Sequence[np.ndarray],
    sds: Sequence[np.ndarray],
) -> Terms:
    # An input that happens to be constant gives its length scale no unit.
    sds = [np.where(sd > 0, sd, 1.0) for sd in sds]
    if isinstance(gp, ExactGP):
        return kernel_terms(kernel, None, [], sds)
    if gp is None:
        expansion = Expansion.cover(kernel, ends)
        return kernel_terms(kernel, expansion, [Request() for _ in expansion.waves()], sds)
    expansion = expansion_of(gp)
    if ends:
        # For its errors: a wrong number of columns, or an input outside the domain.
        expansion.locate(kernel, ends)
    requests = [Request(wave.m, getattr(wave, "c", None)) for _, _, wave in expansion.waves()]
    return kernel_terms(kernel, expansion, requests, sds)


def fit(
    kernel_or_gp: Kernel | HSGP | ExactGP,
    x: Any,
    y: Any = None,
    likelihood: str | Likelihood = "gaussian",
    method: Method = "map",
    *,
    priors: GivenPriors = None,
    prior_set: str | None = None,
    offset: Values | None = None,
    trials: Values | None = None,
    ranges: Values | None = None,
    optimizer: Optimizer = None,
    key: Key = None,
    se: Values | None = None,
    weights: Values | None = None,
) -> KernelFit:
    """Fit y ~ likelihood(link⁻¹(intercept + offset + f(x))), where f is a Gaussian process.

    The prior is f ~ GP(0, k), and the link is the identity, the log (counts, amounts) or the
    logit (successes, proportions). The work is done in float64 whatever JAX's setting, which is
    left as it was.

    ```python
    import numpy as np
    import hsgp_jax as hs

    x = np.linspace(0, 10, 200)
    y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
    fit = hs.fit(hs.Matern52(), x, y)
    low, high = fit.predict([2.5, 5.0]).interval(0.9)  # each of shape (2,)
    ```

    Args:
        kernel_or_gp: a kernel, which is followed in as much detail as the data can see; or an
            `HSGP` or `ExactGP`, which is used as it is, with a warning if the basis is too poor.
            An `HSGP` that was given neither m nor c stands for its kernel and its domain.
        x: the inputs: (n,), (n, D), a table or a dict of columns. Dates count in days. Without
            `y`, an iterable of `(x, y)` chunks that is read once; that needs an `HSGP` and the
            Gaussian likelihood.
        y: the responses. Rows with NaN are skipped.
        likelihood: "gaussian", "student_t", "poisson", "negative_binomial", "binomial",
            "beta_binomial", "gamma", "beta" or "tweedie"; or a `Likelihood` of your own, whose y
            may be (n, columns).
        method: "map" integrates out the weights and optimizes the rest. "nuts", or an `hs.NUTS`,
            samples.
        priors: name → a NumPyro distribution in the data's units, or a number that fixes it.
        prior_set: "lgpr" for that package's priors in place of the weaker defaults.
        offset: a known part of the predictor, such as a log exposure.
        trials: the number of trials, for the binomial likelihoods; 1 by default.
        ranges: (low, high) for each input, or a dict of them, to widen the domain for forecasts.
        optimizer: an Optax optimizer for the hyperparameters, in place of Newton steps.
        key: a JAX key or an integer, for the draws. Without one, results repeat.
        se: a known noise sd for each row, added in variance to σ²; for "gaussian" and "student_t".
        weights: what each row's log likelihood is multiplied by. Rows with 0 are skipped.
    """
    gp = kernel_or_gp if isinstance(kernel_or_gp, HSGP | ExactGP) else None
    kernel = require_kernel(kernel_or_gp if gp is None else gp.kernel)
    options = Options(family_of(likelihood), method, priors, prior_set, optimizer, key)
    if gp is not None and gp.beta.ndim > 1:
        raise ValueError(
            'fit takes no groups=. Multiply the kernel by hs.Categorical(levels).on("g") instead.'
        )
    if any(np.ndim(part.parameters.get("alpha", 0)) for part in parts(kernel)):
        raise ValueError("fit takes one kernel, not a stack. Call it for each.")
    if isinstance(gp, HSGP) and ranges is not None:
        raise ValueError(
            "ranges is for a kernel; an HSGP has its domain already. Build it on wider inputs."
        )
    # A default layer stands for its kernel and its domain, unless the rows can be read only once.
    layer = gp if isinstance(gp, HSGP) and gp._automatic and y is not None else None
    if layer is not None:
        gp = None
    elif isinstance(gp, HSGP):
        gp = with_boundary(gp)
    extras = Extras(offset, trials, se, weights)
    require_aligned({"x": x, "y": y} | extras._asdict())
    fixed_basis = (
        not asks_for_period(priors)
        and not isinstance(gp, ExactGP)
        and not any(part.moves for part in parts(kernel))
    )
    conjugate = options.family is Gaussian and all(e is None for e in extras[1:])
    reducible = fixed_basis and conjugate
    inputs: Sequence[Numeric]
    with in_float64():
        if y is None:
            if not (reducible and isinstance(gp, HSGP) and offset is None):
                raise ValueError(
                    "y is missing. Chunks of (x, y) can stand in for x and y only with an HSGP of "
                    'unwarped kernels, the Gaussian likelihood, "map" or "nuts", and no se, '
                    "weights or fitted period. For other chunks, use hs.Posterior.update."
                )
            expansion = expansion_of(gp)
            stream = from_chunks(kernel, expansion, x, options.family)
            inputs = ()
            bare = _terms(kernel, gp, (), [np.ones(len(n)) for n in expansion.names])
            read_once(stream, bare.design({"intercept": 0.0}, expansion))
        elif is_sharded(y) and (reducible or not y.is_fully_addressable):
            if options.family._link is None:
                raise ValueError("Across processes, a likelihood of your own needs hs.fit_map.")
            if not (reducible or fixed_basis and method_name(method) == "map"):
                raise ValueError(
                    "Across processes, fit takes only unwarped kernels with fixed periods, and "
                    '"map"; or "nuts" for Gaussian noise with no se or weights. hs.fit_map takes '
                    "warped ones."
                )
            stream = from_shards(kernel, x, y, extras, options.family)
            inputs = select(kernel, x)
        else:
            reader = InputReader.of(kernel, x)
            data, inputs = observe(kernel, reader, x, y, extras, options.family)
            summary = moments_of(data, options.family)
            ends = _covering(layer, _widen(kernel, reader, inputs, ranges))
            terms = _terms(kernel, gp, ends, summary.sds)
            return KernelFit(*fit_rows(terms, data, summary, options), reader)
        ends = _covering(layer, _widen(kernel, stream.reader, inputs, ranges))
        terms = _terms(kernel, gp, ends, stream.moments().sds)
        if not reducible:
            return KernelFit(*fit_shards(terms, stream, x, y, extras, options), stream.reader)
        return KernelFit(*fit_stream(terms, stream, options), stream.reader)
