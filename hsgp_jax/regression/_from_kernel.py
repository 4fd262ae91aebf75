"""`fit`: read a kernel and its data, which may be arrays, shards or chunks, and start the fit."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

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
from .model._setup import RegressionOptions
from .model._terms import Terms, kernel_terms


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

    Args:
        kernel_or_gp: a kernel, which is followed in as much detail as the data can see; or an
            `HSGP` or `ExactGP`, which is used as it is, with a warning if the basis is too poor.
            An `HSGP` that was given neither m nor c stands for its kernel and its domain.
        x: the inputs: (n,), (n, D), a table or a dict of columns. Dates count in days. Without
            `y`, an iterable of `(x, y)` chunks that is read once; that needs an `HSGP` and the
            Gaussian likelihood.
        y: the responses, (n,). Rows with NaN are skipped.
        likelihood: "gaussian", "student_t", "poisson", "negative_binomial", "binomial",
            "beta_binomial", "gamma", "beta" or "tweedie"; or a `Likelihood` of your own, whose y
            may be (n, columns).
        method: "map" integrates out the weights and optimizes the rest. "nuts", or an `hs.NUTS`,
            samples.
        priors: name → a NumPyro distribution in the data's units, or a number that fixes it.
        prior_set: "lgpr" for that package's priors in place of the weaker defaults.
        offset: a known part of the predictor, such as a log exposure; a number or (n,).
        trials: the number of trials, for the binomial likelihoods; a number or (n,), 1 by default.
        ranges: (low, high) for each input, or a dict of them, to widen the domain for forecasts.
        optimizer: an Optax optimizer for the hyperparameters, in place of Newton steps.
        key: a JAX key or an integer, for the draws. Without one, results repeat.
        se: a known noise sd, added in variance to σ²; a number or (n,). For "gaussian" and
            "student_t".
        weights: what each row's log likelihood is multiplied by, (n,). Rows with 0 are skipped.

    Returns:
        A `KernelFit`, with `summary`, `predict`, `plot` and `save`.

    Raises:
        ValueError: if the data do not suit the kernel or the likelihood.
        TypeError: under `jit` or `vmap`, which need `fit_map`.

    Example:
        x = np.linspace(0, 10, 200)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
        fit = hs.fit(hs.Matern52(), x, y)
        low, high = fit.predict([2.5, 5.0]).interval(0.9)  # each of shape (2,)
    """
    gp = kernel_or_gp if isinstance(kernel_or_gp, HSGP | ExactGP) else None
    kernel = require_kernel(kernel_or_gp if gp is None else gp.kernel)
    options = RegressionOptions(family_of(likelihood), method, priors, prior_set, optimizer, key)
    _require_supported(kernel, gp, ranges)

    # A default layer stands for its kernel and its domain, unless the rows can be read only once.
    if isinstance(gp, HSGP) and gp._automatic and y is not None:
        process = _Process(kernel, domain_layer=gp)
    elif isinstance(gp, HSGP):
        process = _Process(kernel, gp=with_boundary(gp))
    else:
        process = _Process(kernel, gp=gp, ranges=ranges)

    extras = Extras(offset, trials, se, weights)
    require_aligned({"x": x, "y": y} | extras._asdict())

    with in_float64():
        if y is None:
            return _fit_chunks(process, x, extras, options)
        if is_sharded(y) and _is_reducible(process, extras, options):
            return _fit_gaussian_shards(process, x, y, extras, options)
        if is_sharded(y) and not y.is_fully_addressable:
            return _fit_across_processes(process, x, y, extras, options)
        return _fit_arrays(process, x, y, extras, options)


class _Process(NamedTuple):
    """The Gaussian process that was asked for."""

    kernel: Kernel
    # A process that is to be used as it is.
    gp: HSGP | ExactGP | None = None
    # A default layer, of which only the domain matters.
    domain_layer: HSGP | None = None
    ranges: Values | None = None

    def ends(self, reader: InputReader, inputs: Sequence[Numeric]) -> list[np.ndarray]:
        """The (2, D) lowest and highest inputs that each factor's domain has to cover."""
        ends = [np.array([x.min(axis=0), x.max(axis=0)], np.float64) for x in inputs]
        if self.ranges is not None:
            _stretch_to_ranges(ends, self.kernel, reader, self.ranges)
        if self.domain_layer is not None:
            _stretch_to_layer(ends, self.domain_layer)
        return ends

    def terms(self, ends: Sequence[np.ndarray], input_sds: Sequence[np.ndarray]) -> Terms:
        """An intercept and this process. `ends` is empty for rows that have not been read yet."""
        # An input that happens to be constant gives its length scale no unit.
        input_sds = [np.where(sd > 0, sd, 1.0) for sd in input_sds]

        if isinstance(self.gp, ExactGP):
            return kernel_terms(self.kernel, None, [], input_sds)

        if self.gp is None:
            expansion = Expansion.cover(self.kernel, ends)
            requests = [Request() for _ in expansion.waves()]
            return kernel_terms(self.kernel, expansion, requests, input_sds)

        expansion = expansion_of(self.gp)
        if ends:
            # For its errors: a wrong number of columns, or an input outside the domain.
            expansion.locate(self.kernel, ends)
        requests = [Request(wave.m, getattr(wave, "c", None)) for _, _, wave in expansion.waves()]
        return kernel_terms(self.kernel, expansion, requests, input_sds)


def _require_supported(kernel: Kernel, gp: HSGP | ExactGP | None, ranges: Values | None) -> None:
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


def _has_fixed_features(process: _Process, options: RegressionOptions) -> bool:
    """Whether there is a basis whose functions do not depend on the hyperparameters."""
    if asks_for_period(options.priors) or isinstance(process.gp, ExactGP):
        return False
    return not any(part.moves for part in parts(process.kernel))


def _is_reducible(process: _Process, extras: Extras, options: RegressionOptions) -> bool:
    """Whether one Gram matrix holds all that the rows say, whatever the hyperparameters."""
    has_plain_rows = extras.trials is None and extras.se is None and extras.weights is None
    return options.family is Gaussian and has_plain_rows and _has_fixed_features(process, options)


def _fit_arrays(
    process: _Process, x: Any, y: Any, extras: Extras, options: RegressionOptions
) -> KernelFit:
    reader = InputReader.of(process.kernel, x)
    data, inputs = observe(process.kernel, reader, x, y, extras, options.family)
    moments = moments_of(data, options.family)
    terms = process.terms(process.ends(reader, inputs), moments.sds)
    return KernelFit(*fit_rows(terms, data, moments, options), reader)


def _fit_chunks(
    process: _Process, chunks: Any, extras: Extras, options: RegressionOptions
) -> KernelFit:
    is_reducible = _is_reducible(process, extras, options) and extras.offset is None
    if not (is_reducible and isinstance(process.gp, HSGP)):
        raise ValueError(
            "y is missing. Chunks of (x, y) can stand in for x and y only with an HSGP of "
            'unwarped kernels, the Gaussian likelihood, "map" or "nuts", and no se, '
            "weights or fitted period. For other chunks, use hs.Posterior.update."
        )
    expansion = expansion_of(process.gp)
    stream = from_chunks(process.kernel, expansion, chunks, options.family)

    # The inputs' sds are known only after the one pass, which needs the basis but no prior.
    unit_sds = [np.ones(len(names)) for names in expansion.names]
    provisional = process.terms([], unit_sds)
    read_once(stream, provisional.design({"intercept": 0.0}, expansion))

    terms = process.terms([], stream.moments().sds)
    return KernelFit(*fit_stream(terms, stream, options), stream.reader)


def _fit_gaussian_shards(
    process: _Process, x: Any, y: Any, extras: Extras, options: RegressionOptions
) -> KernelFit:
    stream = from_shards(process.kernel, x, y, extras, options.family)
    ends = process.ends(stream.reader, select(process.kernel, x))
    terms = process.terms(ends, stream.moments().sds)
    return KernelFit(*fit_stream(terms, stream, options), stream.reader)


def _fit_across_processes(
    process: _Process, x: Any, y: Any, extras: Extras, options: RegressionOptions
) -> KernelFit:
    if options.family._link is None:
        raise ValueError("Across processes, a likelihood of your own needs hs.fit_map.")
    if not _has_fixed_features(process, options) or method_name(options.method) != "map":
        raise ValueError(
            "Across processes, fit takes only unwarped kernels with fixed periods, and "
            '"map"; or "nuts" for Gaussian noise with no se or weights. hs.fit_map takes '
            "warped ones."
        )
    stream = from_shards(process.kernel, x, y, extras, options.family)
    ends = process.ends(stream.reader, select(process.kernel, x))
    terms = process.terms(ends, stream.moments().sds)
    return KernelFit(*fit_shards(terms, stream, x, y, extras, options), stream.reader)


class _RangedAxis(NamedTuple):
    """One input of a factor, by both of the names that `ranges` may call it."""

    name: str
    column: str | None
    ends: np.ndarray  # (2,), a view


def _stretch_to_ranges(
    ends: list[np.ndarray], kernel: Kernel, reader: InputReader, ranges: Values
) -> None:
    """Widen, in place, the (2, D) `ends` of each factor's inputs to the caller's `ranges`."""
    axes = []
    for part, factor_ends in zip(parts(kernel), ends, strict=True):
        width = factor_ends.shape[1]
        names = zip_longest(part.names(width), reader.columns(part)[:width])
        for axis, (name, column) in enumerate(names):
            axes.append(_RangedAxis(name, column, factor_ends[:, axis]))
    known = list(dict.fromkeys(each.name for each in axes))

    for key, given in _ranges_by_name(ranges, known).items():
        wanted = f"column {key} of x" if isinstance(key, int) else key
        matches = [
            each for each in axes if wanted == each.name or (reader.order and wanted == each.column)
        ]
        if not matches:
            raise ValueError(
                f"ranges names {key!r}, but the inputs are {list(reader.order or known)}."
            )

        for match in matches:
            pair = reader.ends(match.column, given)
            if pair.shape != (2,) or not -np.inf < pair[0] <= pair[1] < np.inf:
                raise ValueError(
                    f"The range of {wanted} must be a finite (low, high), got {given}."
                )
            match.ends[0] = min(match.ends[0], pair[0])
            match.ends[1] = max(match.ends[1], pair[1])


def _ranges_by_name(ranges: Values, names: list[str]) -> Mapping[Any, Any]:
    """Name → (low, high), from a dict or from one pair for each of the inputs `names`."""
    if isinstance(ranges, Mapping):
        return ranges

    pairs = np.asarray(ranges)
    if pairs.dtype.kind == "U":
        # NumPy has turned any numbers beside the text into text.
        pairs = np.asarray(ranges, object)
    if pairs.size != 2 * len(names):
        raise ValueError(f"ranges must give (low, high) for each of {names}, got {ranges!r}.")

    if names[0].startswith("column "):
        # In the order of their numbers, and not of the factors that read them.
        names = sorted(names, key=lambda name: (len(name), name))
    return dict(zip(names, pairs.reshape(-1, 2), strict=True))


def _stretch_to_layer(ends: list[np.ndarray], layer: HSGP) -> None:
    """Widen, in place, the `ends` of each factor's inputs to those that `layer` was built on."""
    expansion = expansion_of(layer)
    # For its errors: a wrong number of columns, or an input outside the domain.
    expansion.locate(layer.kernel, ends)

    factors = parts(layer.kernel)
    for factor, axis, wave in expansion.waves():
        if isinstance(wave, Sine) and not factors[factor].moves:
            low, high = ends[factor][:, axis]
            ends[factor][0, axis] = min(low, wave.center - wave.half_range)
            ends[factor][1, axis] = max(high, wave.center + wave.half_range)
