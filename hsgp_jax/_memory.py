"""Refuse an allocation that cannot fit, before making it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ._arrays import positive_constant

_LIMIT: ContextVar[float] = ContextVar("memory_limit", default=8.0)


@contextmanager
def memory_limit(gigabytes: float) -> Iterator[None]:
    """Within this block, allow dense matrices and their work space up to `gigabytes`.

    The default is 8 GB. A Gram matrix, an `ExactGP` or a stored Φ that needs more raises a
    `MemoryError` before anything is allocated. The limit also decides from what size `condition`
    and `fit_map` form no matrix.
    """
    token = _LIMIT.set(positive_constant(gigabytes, "gigabytes"))
    try:
        yield
    finally:
        _LIMIT.reset(token)


def fits_in_memory(nbytes: float) -> bool:
    return nbytes / 1e9 <= _LIMIT.get()


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    needed = nbytes / 1e9
    if not fits_in_memory(nbytes):
        raise MemoryError(
            f"{what} needs about {needed:,.3g} GB, above the limit of {_LIMIT.get():g} GB. "
            f"{remedy} To raise the limit, use `with hs.memory_limit(gigabytes): ...`."
        )
