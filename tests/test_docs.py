import ast
import re
from pathlib import Path

import pytest
from conftest import peer

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def require_imports(block):
    """Skip unless all that it takes from other packages can be imported."""
    for node in ast.parse(block).body:
        if isinstance(node, ast.ImportFrom) and not node.module.startswith("hsgp_jax"):
            module = peer(node.module)
            for alias in node.names:
                if not hasattr(module, alias.name):
                    peer(f"{node.module}.{alias.name}")


@pytest.mark.quick_cases("README.md", "formulas.md", "nowcasting.md", "saving.md", "sizing.md")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    """A block whose peer is absent is left out, and the others still run."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "test_docs"}
    reasons = []
    for block in blocks(page):
        try:
            require_imports(block)
        except pytest.skip.Exception as reason:
            reasons.append(reason.msg)
        else:
            exec(compile(block, page.name, "exec"), names)
    assert "hs" in names or "epi" in names
    if reasons:
        pytest.skip(f"all but {len(reasons)} of its blocks ran: {reasons[0]}")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
