"""Write docs/api.md from the docstrings.

A docstring is Markdown, with sections in Google's style: a heading such as `Args:` on a line of its
own, and then an indented body.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import hsgp_jax as hs
from hsgp_jax import numpyro, sklearn

PATH = Path(__file__).parents[1] / "docs" / "api.md"
# tests/test_docs.py runs a page's "python" blocks one after another. Each example is run alone,
# by tests/test_docstrings.py, so they take Markdown's other name for the language.
_FENCE = "```py"
HEAD = (
    "# API reference\n\nMade from the docstrings by `make api`. What is not here is private. Each "
    "example runs on its own, after these imports:\n\n"
    f"{_FENCE}\nimport jax\nimport jax.numpy as jnp\nimport numpy as np\n\n"
    "import hsgp_jax as hs\n```\n"
)
MODULES = {
    "hs": hs,
    "hs.likelihoods": hs.likelihoods,
    "hs.epi": hs.epi,
    "hsgp_jax.numpyro": numpyro,
    "hsgp_jax.sklearn": sklearn,
}

# A heading, and all the indented or empty lines that follow it.
_SECTION = re.compile(
    r"^(Args|Attributes|Returns|Yields|Raises|Warns|Example):\n((?: {4}.*\n|\n)+)", re.MULTILINE
)
# "name: text", or "first, second: text".
_ITEM = re.compile(r"([\w*.]+(?:, [\w*.]+)*): (.*)")


class Entry(NamedTuple):
    """A public function or class, at level 2, or a member of a class, at level 3."""

    level: int
    name: str
    signature: str
    doc: str | None


def _signature(function: Any) -> str:
    """Return the parameters without their types, or nothing if only the library passes them."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name != "self":
            parameters.append(parameter.replace(annotation=parameter.empty))

    if parameters and parameters[0].name.startswith("_"):
        return ""
    return str(inspect.Signature(parameters))


def _is_attribute(member: Any) -> bool:
    return isinstance(member, property | cached_property)


def _members(cls: type, public: list[Any]) -> Iterator[tuple[str, Any]]:
    """Yield the public methods and properties of `cls` that no public base class has."""
    public_bases = [base for base in cls.__mro__[1:] if base in public]
    for name in dir(cls):
        if name.startswith("_") and name != "__call__":
            continue
        if any(hasattr(base, name) for base in public_bases):
            continue

        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        if not owner.__module__.startswith("hsgp_jax"):
            continue

        member = vars(owner)[name]
        if _is_attribute(member) or callable(member):
            yield name, member


def _class_entries(name: str, cls: type, public: list[Any]) -> Iterator[Entry]:
    """Yield the entry of a class, and then those of its members."""
    doc = cls.__doc__ and inspect.cleandoc(cls.__doc__)
    base = next((base for base in cls.__mro__[1:] if base in public), None)
    if doc and base is not None:
        summary, *rest = doc.split("\n\n", 1)
        doc = "\n\n".join([f"{summary} A subclass of `{base.__name__}`.", *rest])

    # Only the library makes a `Prediction`.
    signature = "" if cls is hs.Prediction else _signature(cls.__init__)
    yield Entry(2, name, signature, doc)

    for member_name, member in _members(cls, public):
        signature = "" if _is_attribute(member) else _signature(getattr(cls, member_name))
        yield Entry(3, f"{cls.__name__}.{member_name}", signature, inspect.getdoc(member))


def _public_objects() -> dict[str, Any]:
    """Return the public functions and classes, by their qualified names."""
    objects = {}
    for prefix, module in MODULES.items():
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value):
                objects[f"{prefix}.{name}"] = value
    return objects


def entries() -> Iterator[Entry]:
    """Yield an entry for everything that is public."""
    objects = _public_objects()
    for name, value in objects.items():
        if inspect.isclass(value):
            yield from _class_entries(name, value, list(objects.values()))
        else:
            yield Entry(2, name, _signature(value), inspect.getdoc(value))


def _section_body(section: re.Match[str]) -> str:
    return textwrap.dedent(section[2]).strip("\n")


def examples(doc: str) -> list[str]:
    """Return the code of each `Example:` section of a docstring."""
    sections = _SECTION.finditer(doc + "\n")
    return [_section_body(section) for section in sections if section[1] == "Example"]


def _as_list(body: str) -> str:
    """Turn each "name: text" into a bullet, to which its indented lines belong."""
    lines = []
    for line in body.splitlines():
        item = _ITEM.fullmatch(line)
        if item:
            names = ", ".join(f"`{name}`" for name in item[1].split(", "))
            lines.append(f"- {names}: {item[2]}")
        elif line.startswith("    "):
            lines.append(line[2:])
        else:
            lines.append(line)
    return "\n".join(lines)


def _render_section(section: re.Match[str]) -> str:
    heading = section[1]
    body = _section_body(section)

    if heading == "Example":
        body = f"{_FENCE}\n{body}\n```"
    elif heading not in ("Returns", "Yields"):
        body = _as_list(body)
    return f"*{heading}:*\n\n{body}\n\n"


def _markdown(doc: str) -> str:
    return _SECTION.sub(_render_section, doc + "\n").strip("\n")


def render() -> str:
    """Return the whole page."""
    objects = _public_objects()
    blocks = [HEAD]
    for level, name, signature, doc in entries():
        blocks.append(f"{'#' * level} `{name}`\n")

        # A category of warning is filtered, never called.
        value = objects.get(name)
        is_warning = inspect.isclass(value) and issubclass(value, Warning)
        if signature and not is_warning:
            blocks.append(f"`{name}{signature}`\n")

        blocks.append(_markdown(doc or "") + "\n")
    return "\n".join(blocks)


if __name__ == "__main__":
    PATH.write_text(render(), encoding="utf-8")
