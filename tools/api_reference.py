"""Write docs/api.md from the docstrings."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import hsgp_jax as hs
from hsgp_jax import numpyro, sklearn

PATH = Path(__file__).parents[1] / "docs" / "api.md"
HEAD = (
    "# API reference\n\nMade from the docstrings by `make api`. `hs` is `hsgp_jax`. What is not "
    "here is private.\n"
)


def _signature(function: Any) -> str:
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    if parameters and parameters[0].name.startswith("_"):
        return ""  # Only the library makes these.
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def _members(cls: type, public: list[Any]) -> Iterator[tuple[str, Any]]:
    """Those that no public base class has."""
    bases = [base for base in cls.__mro__[1:] if base in public]
    for name in dir(cls):
        owner = next((c for c in cls.__mro__ if name in vars(c)), object)
        inherited = any(hasattr(base, name) for base in bases)
        if (
            owner.__module__.startswith("hsgp_jax")
            and not inherited
            and (name[0] != "_" or name == "__call__")
        ):
            member = vars(owner)[name]
            if isinstance(member, property | cached_property) or callable(member):
                yield name, member


def entries() -> Iterator[tuple[int, str, str, str | None]]:
    """(heading level, name, signature, docstring) for all that is public."""
    modules = {
        "hs": hs,
        "hs.likelihoods": hs.likelihoods,
        "hs.epi": hs.epi,
        "hsgp_jax.numpyro": numpyro,
        "hsgp_jax.sklearn": sklearn,
    }
    objects = {
        f"{prefix}.{name}": getattr(m, name) for prefix, m in modules.items() for name in m.__all__
    }
    for name, value in objects.items():
        if inspect.ismodule(value):
            continue
        if not inspect.isclass(value):
            yield 2, name, _signature(value), inspect.getdoc(value)
            continue
        base = next((f" A `{b.__name__}`." for b in value.__mro__[1:] if b in objects.values()), "")
        doc = value.__doc__ and inspect.cleandoc(value.__doc__) + (
            "\n\n" + base.strip() if base else ""
        )
        yield 2, name, _signature(value.__init__) if value is not hs.Prediction else "", doc
        for member, item in _members(value, list(objects.values())):
            attribute = isinstance(item, property | cached_property)
            yield (
                3,
                f"{value.__name__}.{member}",
                "" if attribute else _signature(getattr(value, member)),
                inspect.getdoc(item),
            )


def _markdown(doc: str) -> str:
    lines = []
    fenced = False
    for line in doc.splitlines():
        fenced ^= line.startswith("```")
        if fenced:
            lines.append(line)
            continue
        if line.startswith("    ") and line[4] != " " and ": " in line:
            name, text = line.strip().split(": ", 1)
            line = f"- `{name}`: {text}"
        lines.append(
            line + "\n" if line in ("Args:", "Attributes:") else line.replace(" " * 8, "  ")
        )
    return "\n".join(lines)


def render() -> str:
    parts = [HEAD]
    for level, name, signature, doc in entries():
        title = f"## `{name}`\n" + (f"\n`{name}{signature}`\n" if signature else "")
        parts.append(
            f"{title}\n{_markdown(doc or '')}\n"
            if level == 2
            else f"**`{name}{signature}`**\n{_markdown(doc or '')}\n"
        )
    return "\n".join(parts)


if __name__ == "__main__":
    PATH.write_text(render(), encoding="utf-8")
