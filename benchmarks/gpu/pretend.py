"""Take an accelerator's branches on the CPU, which shows that they work but not how fast."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import jax

from hsgp_jax._arrays import platform
from hsgp_jax.bases._strategy import Planner


@contextmanager
def pretend(accelerator: str) -> Iterator[None]:
    """Within this block the library takes "gpu" or "tpu" for JAX's default platform.

    JAX's caches know nothing of it, so a program that was traced before keeps its branches.
    """
    plan = Planner.__call__

    def plan_for_the_default(planner: Planner, compiled_for: str, *arguments: Any) -> Any:
        device = platform() if compiled_for == "cpu" else compiled_for
        return plan(planner, device, *arguments)

    with (
        mock.patch.object(jax, "default_backend", lambda: accelerator),
        mock.patch.object(Planner, "__call__", plan_for_the_default),
    ):
        yield
