"""Print each lower bound of the library and of its users' extras as a pip constraint."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = [project["optional-dependencies"][name] for name in ("plot", "arviz", "sklearn")]
for requirement in sum(extras, project["dependencies"]):
    print(requirement.replace(">=", "=="))
