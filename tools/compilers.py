"""Load a real TPU or CUDA compiler, and read its account of a program. Nothing runs."""

import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

_FACTORIZATION = r'call_target="([^"]*(?:solver|Cholesky|Qr|Invert|trsm|Solve)[^"]*)'
_KNOWN_TURNS = r'"known_trip_count":\{"n":"(\d+)"'
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 40 * 10**9,
    "memory_bandwidth": 1555 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
}


class Account(NamedTuple):
    seconds: float  # of the processor, to trace and compile
    held: int  # bytes of arguments and temporaries
    turns: int  # the most of any loop whose length is known
    moved: float  # bytes read or written, with the body of a loop counted once; only for a TPU
    swaps: bool  # whether the code has a compare-and-swap; only for CUDA
    source: str  # as JAX wrote it
    calls: set[str]  # of the factorizations, as the compiler left them


def lower_for_tpu(function: Callable[..., Any], *args: Any) -> str:
    """The text of the program that JAX would give to a TPU's compiler, which this does not need."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), args)
    traced = jax.jit(lambda *args: function(*args)).trace(*shapes)
    try:
        return traced.lower(lowering_platforms=("tpu",)).as_text()
    except ValueError:
        # A callback cannot be lowered without the device, but the trace names it too.
        trace = str(traced.jaxpr)
        if "callback" not in trace:
            raise
        return trace


class Compiler:
    """From here on the library takes this platform for JAX's default."""

    def __init__(self, platform: str, folder: Path, scratch: Path) -> None:
        self.platform = platform
        self._scratch = scratch
        if platform == "tpu":
            os.environ.update(
                TPU_ACCELERATOR_TYPE="v5litepod-4",
                TPU_WORKER_HOSTNAMES="localhost",
                TPU_WORKER_ID="0",
                TPU_LOG_DIR="disabled",
            )
            jax.devices()
            device = topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
        else:
            os.environ["XLA_FLAGS"] = (
                f"--xla_gpu_autotune_level=0 --xla_dump_to={scratch} "
                f"--xla_gpu_cuda_data_dir={folder / 'nvidia' / 'cu13'}"
            )
            jax.devices()
            device = _a100()
        self._sharding = jax.sharding.SingleDeviceSharding(device)
        jax.default_backend = lambda: "tpu" if platform == "tpu" else "gpu"

    def account(self, function: Callable[..., Any], *args: Any) -> Account:
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=self._sharding), args
        )
        earlier = set(self._scratch.glob("*.ptx"))
        start = time.process_time()
        lowered = jax.jit(lambda *args: function(*args)).lower(*shapes)
        program = lowered.compile()
        seconds = time.process_time() - start
        memory = program.memory_analysis()
        code = "".join(path.read_text() for path in set(self._scratch.glob("*.ptx")) - earlier)
        if self.platform == "cuda" and not code:
            raise RuntimeError("The CUDA compiler left no code to inspect.")
        return Account(
            seconds,
            memory.argument_size_in_bytes + memory.temp_size_in_bytes,
            max(map(int, re.findall(_KNOWN_TURNS, program.as_text())), default=1),
            program.cost_analysis()["bytes accessed"] if self.platform == "tpu" else float("nan"),
            bool(re.search(r"\batom\.[\w.]*cas\b", code)),
            lowered.as_text(),
            set(re.findall(_FACTORIZATION, program.as_text())),
        )


def _a100() -> Any:
    # JAX's public call refuses a platform that has no device here.
    from jax._src import xla_bridge

    device = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = f'gpu_device_info {{ {device} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    topology = xla_bridge._topology_factories["cuda"](
        "a100", target_config=target, topology="1x1x1"
    )
    return topology._make_compile_only_devices()[0]
