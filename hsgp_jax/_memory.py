"""Refuse an allocation that cannot fit, before making it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ._arrays import positive_constant

# The default trades the largest dense problem against the risk of exhausting a small machine.
_LIMIT_GIGABYTES: ContextVar[float] = ContextVar("memory_limit", default=8.0)


@contextmanager
def memory_limit(gigabytes: float) -> Iterator[None]:
    """Set how much memory dense matrices may take, within a `with` block.

    A Gram matrix, an `ExactGP` or a stored Φ that needs more raises a `MemoryError` before anything
    is allocated. The limit also decides from what size `condition` and `fit_map` form no matrix.

    Args:
        gigabytes: the limit for a matrix and its work space. Outside such a block it is 8.

    Example:
        with hs.memory_limit(32):
            gp = hs.ExactGP(hs.Matern32(), np.linspace(0, 10, 200))
    """
    token = _LIMIT_GIGABYTES.set(positive_constant(gigabytes, "gigabytes"))
    try:
        yield
    finally:
        _LIMIT_GIGABYTES.reset(token)


def fits_in_memory(nbytes: float) -> bool:
    """Return whether `nbytes` is within the current limit."""
    return nbytes / 1e9 <= _LIMIT_GIGABYTES.get()


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Raise a `MemoryError` that names `what` and the `remedy`, if `nbytes` is above the limit."""
    if fits_in_memory(nbytes):
        return

    needed = nbytes / 1e9
    limit = _LIMIT_GIGABYTES.get()
    raise MemoryError(
        f"{what} needs about {needed:,.3g} GB, above the limit of {limit:g} GB. "
        f"{remedy} To raise the limit, use `with hs.memory_limit(gigabytes): ...`."
    )
