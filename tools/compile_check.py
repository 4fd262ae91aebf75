"""Compile for a TPU and a GPU with their real compilers and no device, and hold to the budgets.

The compilers go in a folder of their own. Only `inside` loads them, with no network. Where pip
cannot install libtpu, the programs are lowered for a TPU and their text is checked instead.
"""

import os
import subprocess
import sys
from importlib.metadata import requires, version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def packages(platform: str) -> list[str]:
    """Those that go with the installed JAX; CUDA's last two hold its assembler and libdevice."""
    if platform == "tpu":
        return list({r.split(";")[0] for r in requires("jax") or () if r.startswith("libtpu")})
    plugins = [f"jax-cuda13-{part}=={version('jaxlib')}" for part in ("pjrt", "plugin")]
    return [*plugins, "nvidia-cuda-nvcc==13.0.*", "nvidia-nvvm==13.0.*"]


def install(platform: str) -> Path | None:
    """Its folder, or None if pip fails."""
    folder = ROOT / ".compilers" / f"{platform}-{version('jaxlib')}-{sys.implementation.cache_tag}"
    if not (folder / "complete").exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--upgrade"]
        if subprocess.run([*pip, "--target", folder, *packages(platform)]).returncode:
            return None
        (folder / "complete").touch()
    return folder


def without_network() -> list[str]:
    """A prefix for a command."""
    for prefix in (["unshare", "-n"], ["unshare", "-rn"]):
        try:
            if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
                return prefix
        except FileNotFoundError:
            break
    sys.exit(
        "The compilers are loaded only with no network, since libtpu may ask a cloud's metadata "
        "service about its host. That needs Linux's `unshare -n`, or `unshare -rn`; both failed."
    )


def require_isolation(net: Path = Path("/proc/self/net")) -> None:
    """Refuse unless this process has no route, and libtpu's metadata query is off."""
    ipv4 = (net / "route").read_text().splitlines()[1:]
    ipv6 = net / "ipv6_route"
    lines = ipv6.read_text().splitlines() if ipv6.exists() else []
    connected = ipv4 or any(line.split()[-1] != "lo" for line in lines)
    if connected or os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
        sys.exit("This needs no network, and TPU_SKIP_MDS_QUERY=1. Run `make compile-check`.")


def inside(folder: str, platform: str, *words: str) -> None:
    require_isolation()
    # JAX looks for its plugins as it is imported.
    sys.path.insert(0, folder)
    from . import accounts

    sys.exit(not accounts.report(Path(folder), platform, words))


def lower_only(*words: str) -> None:
    from . import accounts

    sys.exit(not accounts.report_without_compiler(accounts.cases(words)))


def main(*words: str) -> None:
    """With `words`, only the programs whose names have one of them."""
    prefix = without_network()
    tpu = install("tpu")
    cuda = install("cuda")
    if cuda is None:
        sys.exit("The CUDA compiler could not be installed; pip says why above.")
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "TPU_SKIP_MDS_QUERY": "1"}

    def passes(*arguments: str) -> bool:
        command = [*prefix, sys.executable, "-m", "tools.compile_check", *arguments, *words]
        return subprocess.run(command, cwd=ROOT, env=environment).returncode == 0

    on_tpu = passes("--lower") if tpu is None else passes("--inside", str(tpu), "tpu")
    on_gpu = passes("--inside", str(cuda), "cuda")
    sys.exit(not (on_tpu and on_gpu))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--inside"]:
        inside(*sys.argv[2:])
    elif sys.argv[1:2] == ["--lower"]:
        lower_only(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
