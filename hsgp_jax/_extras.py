"""Optional dependencies."""

from importlib import import_module
from typing import Any


def extra(module: str, name: str) -> Any:
    """Import `module`, or say how to install the extra `name`, which provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, from hsgp-jax's {name!r} extra. Install it with "
            f'pip install ".[{name}]" in the checkout, or pip install {package}.'
        ) from error
