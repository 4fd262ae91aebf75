"""Check that the package works as a user installs it.

A wheel, and the last commit by its git URL, each go into an empty environment with no extras.
The README's examples must then run there.
"""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# This runs after the README's examples, and uses their `hs` and `fit`.
FURTHER_CHECKS = """
import pathlib

assert "site-packages" in hs.__file__, "the clone was imported, and not the installed package"
assert (pathlib.Path(hs.__file__).parent / "py.typed").exists()

for extra, call in (("plot", fit.plot), ("arviz", fit.to_arviz)):
    try:
        call()
    except ImportError as error:
        assert f"'{extra}' extra" in str(error), error
    else:
        raise AssertionError(f"the {extra} extra is installed")
"""


def readme_examples() -> str:
    """The README's Python blocks, as one program."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    return "".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL))


def build_wheel(folder: Path) -> Path:
    command = [sys.executable, "-m", "build", "--outdir", folder, ROOT]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return next(folder.glob("*.whl"))


def install(source: Path | str, environment: Path) -> Path:
    """Install `source` into a new environment, and return that environment's Python."""
    venv.create(environment, with_pip=True)
    python = environment / "bin" / "python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-compile", source], check=True)
    return python


def main() -> None:
    program = readme_examples() + FURTHER_CHECKS

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        sources = {"wheel": build_wheel(folder), "git": f"git+{ROOT.as_uri()}"}
        for name, source in sources.items():
            python = install(source, folder / name)
            # Outside the clone, so that its own copy of the package cannot be imported.
            subprocess.run([python, "-c", program], check=True, cwd=folder)
            print(f"The {name} install runs the README's examples.")


if __name__ == "__main__":
    main()
