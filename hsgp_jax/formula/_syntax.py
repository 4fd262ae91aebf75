"""The words of a formula, and what it spells: its terms, and where each was written."""

import re
from dataclasses import dataclass, field
from typing import Any, NoReturn

from ..tables._expression import Expression, sources

TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    | (?P<word>`[^`]+` | "[^"]*" | '[^']*' | [^\W\d][\w.\u0300-\u036f]*)
    | (?P<space>\s) | (?P<symbol>\*\* | \|\| | [<>=!]= | [-+*/^:|(),=~<>\[\]])""",
    re.VERBOSE,
)


class FormulaError(ValueError):
    pass


@dataclass(frozen=True)
class Place:
    text: str
    start: int
    end: int

    def fail(self, message: str) -> NoReturn:
        left = max(0, self.start - 60)
        shown = re.sub(r"\s", " ", self.text[left : self.end + 40])
        carets = " " * (self.start - left) + "^" * max(1, self.end - self.start)
        raise FormulaError(f"{message}\n    {shown}\n    {carets}")


@dataclass(frozen=True)
class Name:
    """A column of the table; or with an `expression`, one that is computed from those."""

    text: str
    place: Place
    expression: Expression | None = None

    @property
    def tree(self) -> Expression:
        return self.expression or ("column", self.text)

    @property
    def sources(self) -> list["Name"]:
        return [Name(text, self.place) for text in dict.fromkeys(sources(self.tree))]

    def fail(self, message: str) -> NoReturn:
        self.place.fail(message)


@dataclass(frozen=True)
class Call:
    """One factor of a term. A bare column has the function "column", and (1|g) has "categ".

    (1 + t|g) has "slopes", with the options `terms`, `intercept` and `correlated`. A group such as
    a:b has the option `within` if the formula also has the group a.
    """

    function: str
    columns: tuple[Name, ...]
    place: Place
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Term:
    label: str
    calls: tuple[Call, ...]

    @property
    def is_fixed(self) -> bool:
        return all(call.function == "column" for call in self.calls)


@dataclass(frozen=True)
class Formula:
    text: str
    responses: tuple[Name, ...]  # several for cbind()
    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[Name, ...]

    @property
    def response(self) -> Name | None:
        return self.responses[0] if self.responses else None

    @property
    def columns(self) -> list[Name]:
        """Each mention of a column of the table on the right of the ~."""
        calls = [call for term in self.terms for call in term.calls]
        calls += [c for call in calls for t in call.options.get("terms", ()) for c in t.calls]
        named = [name for call in calls for name in (*call.columns, call.options.get("by"))]
        return [source for name in (*filter(None, named), *self.offsets) for source in name.sources]


def compact(text: str) -> str:
    """Without spaces, but for those within backticks."""
    return re.sub(r"(`[^`]*`)|\s", lambda match: match.group(1) or "", text)


def unquoted(word: str) -> str:
    return word[1:-1] if word[0] in "`'\"" else word
