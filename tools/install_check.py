"""Install a wheel, and the last commit by its git URL, each alone, and run the README's example."""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CHECKS = """
import pathlib
assert "site-packages" in hs.__file__ and (pathlib.Path(hs.__file__).parent / "py.typed").exists()
for name, call in (("plot", fit.plot), ("arviz", fit.to_arviz)):
    try:
        call()
    except ImportError as error:
        assert f"'{name}' extra" in str(error), error
    else:
        raise AssertionError(f"the {name} extra is installed")
"""


def main() -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = "".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL))
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "build", "--outdir", folder, ROOT],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        for name, source in (
            ("wheel", next(Path(folder).glob("*.whl"))),
            ("git", f"git+{ROOT.as_uri()}"),
        ):
            venv.create(Path(folder, name), with_pip=True)
            python = Path(folder, name, "bin", "python")
            subprocess.run(
                [python, "-m", "pip", "install", "--quiet", "--no-compile", source], check=True
            )
            subprocess.run([python, "-c", example + CHECKS], check=True, cwd=folder)
            print(f"The {name} install runs the README's example.")


if __name__ == "__main__":
    main()
