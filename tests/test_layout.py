"""The rules of docs/architecture.md for where code lives, checked on the source text."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "hsgp_jax"
FILES = sorted(PACKAGE.rglob("*.py"))
# A folder imports only from itself and from those before it. "" holds the shared helpers.
FLOORS = [
    "",
    "reporting",
    "bases",
    "kernels",
    "gp",
    "priors",
    "likelihoods",
    "optimize",
    "tables",
    "saving",
    "inference",
    "inference/general",
    "conditioning/designs",
    "conditioning/matrix_free",
    "conditioning",
    "posterior",
    "joint",
    "pure",
    "regression/model",
    "regression/subspace",
    "regression/solvers",
    "regression/predictive",
    "regression/direct",
    "regression/integration",
    "regression/iterative",
    "regression",
    "formula/_syntax",
    "formula/model",
    "formula",
    "epi",
    "epi/rt",
    "epi/nowcast",
]
# These gather what lies below them, and only `__init__.py` imports them.
ROOF = {"__init__.py", "_load.py", "numpyro.py", "sklearn.py", "epi/__init__.py"}


def name_of(path):
    return path.relative_to(PACKAGE).as_posix()


def floor_of(path):
    return len(FLOORS) if name_of(path) in ROOF else FLOORS.index(name_of(path).rpartition("/")[0])


def imports(path):
    """Each import of the package's own code, with the file that it reads."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                named = base / alias.name
                options = [named.with_suffix(".py"), named / "__init__.py"]
                options += [base.with_suffix(".py"), base / "__init__.py"]
                yield node, next(file for file in options if file in FILES)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "hsgp_jax" not in ast.unparse(node), f"{name_of(path)}: import it relatively"


def test_imports_run_one_way():
    upward = {
        (name_of(path), name_of(source))
        for path in FILES
        for _, source in imports(path)
        if floor_of(source) > floor_of(path)
    }
    assert not upward


def test_no_files_import_each_other():
    graph = {name_of(path): {name_of(source) for _, source in imports(path)} for path in FILES}
    # This raises on a circle, and names its files.
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)


def test_imports_stand_at_the_top():
    nested = {name_of(path) for path in FILES for node, _ in imports(path) if node.col_offset}
    # It names the lazily loaded objects for type checkers.
    assert nested == {"__init__.py"}


@pytest.mark.parametrize("top", ["hsgp_jax", "tests", "benchmarks", "references", "tools"])
def test_no_folder_is_crowded(top):
    folders = {path.parent for path in (ROOT / top).rglob("*.py")}
    sizes = {folder: sum(path.is_file() for path in folder.iterdir()) for folder in folders}
    assert not {folder: size for folder, size in sizes.items() if size > 15}
