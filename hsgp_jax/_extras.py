"""Optional dependencies."""

from importlib import import_module
from typing import Any


def extra(module: str, name: str) -> Any:
    """Import a module that one of the package's extras provides."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, from hsgp-jax's {name!r} extra. Install it with "
            f'pip install ".[{name}]" in the checkout, or pip install {module.split(".")[0]}.'
        ) from error
