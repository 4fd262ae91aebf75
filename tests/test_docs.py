"""The manual's code runs, and its links lead somewhere."""

import ast
import re
from pathlib import Path

import pytest
from conftest import peer

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, ROOT / "CHANGELOG.md", *MANUAL]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def prose(page):
    """The page's text without its code blocks."""
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def links(page):
    """The file that each link within the project leads to, and its anchor or ""."""
    for target in re.findall(r"\]\(([^):]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        file = page.parent / path if path else page
        yield file, anchor


def require_imports(block):
    """Skip unless all that the block takes from other packages can be imported."""
    for node in ast.parse(block).body:
        if isinstance(node, ast.ImportFrom) and not node.module.startswith("hsgp_jax"):
            module = peer(node.module)
            for alias in node.names:
                if not hasattr(module, alias.name):
                    peer(f"{node.module}.{alias.name}")


@pytest.mark.quick_cases("README.md", "formulas.md", "nowcasting.md", "saving.md", "sizing.md")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order. One that needs an absent package is left out."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "test_docs"}
    reasons_to_skip = []

    for index, block in enumerate(python_blocks(page)):
        try:
            require_imports(block)
        except pytest.skip.Exception as reason:
            # The first block imports what the others use.
            if index == 0:
                raise
            reasons_to_skip.append(reason.msg)
        else:
            exec(compile(block, page.name, "exec"), namespace)

    assert "hs" in namespace or "epi" in namespace
    if reasons_to_skip:
        pytest.skip(f"all but {len(reasons_to_skip)} of its blocks ran: {reasons_to_skip[0]}")


def test_links_lead_somewhere():
    for page in PAGES:
        for file, _ in links(page):
            assert file.exists(), f"{page.name}: {file}"


def test_the_readme_lists_every_page():
    listed = {file for file, _ in links(README)}
    assert set(MANUAL) <= listed


def anchors(page):
    """Those of the page's headings, as GitHub spells them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_anchors_name_a_heading():
    broken = [
        f"{page.name}: {file.name}#{anchor}"
        for page in PAGES
        for file, anchor in links(page)
        if anchor and anchor not in anchors(file)
    ]
    assert not broken
