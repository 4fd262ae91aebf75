"""The words of a formula, and what it spells: its terms, and where each was written."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

from ...tables._expression import FUNCTIONS, Expression, sources

TOKEN = re.compile(
    r"""
    (?P<number> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][-+]?[0-9]+)? (?![\w.]) )
    | (?P<word> `[^`]+` | "[^"]*" | '[^']*' | [^\W\d][\w.\u0300-\u036f]* )
    | (?P<space> \s )
    | (?P<symbol> \*\* | \|\| | [<>=!]= | [-+*/^:|(),=~<>\[\]] )
    """,
    re.VERBOSE,
)

# The functions that compute a column, of which these make levels of it.
FACTOR_FUNCTIONS = ("factor", "as.factor", "C")
TRANSFORMS = (*FUNCTIONS, "I", *FACTOR_FUNCTIONS)

# The functions that make a smooth term, of which these warp the time since an event.
WARPED = ("gp_ns", "gp_vm")
SMOOTH = ("gp", *WARPED)


class TermFunction(NamedTuple):
    """What a function that makes a term may be given."""

    most_columns: int
    options: tuple[str, ...] = ()


_BASIS_OPTIONS = ("kernel", "m", "c", "basis_prop")
TERM_FUNCTIONS = {
    "gp": TermFunction(8, ("by", "period", "d", *_BASIS_OPTIONS)),
    "gp_ns": TermFunction(1, ("by", *_BASIS_OPTIONS)),
    "gp_vm": TermFunction(1, ("by", *_BASIS_OPTIONS)),
    "rw": TermFunction(1, ("by",)),
    "zs": TermFunction(1),
    "categ": TermFunction(1),
    "het": TermFunction(1),
    "unc": TermFunction(1, ("lower", "upper")),
    "offset": TermFunction(1),
}


class FormulaError(ValueError):
    """A fault in a formula, or between it and the table."""


@dataclass(frozen=True)
class Place:
    """The characters from `start` up to `end` of a formula's whole `text`."""

    text: str
    start: int
    end: int

    @property
    def excerpt(self) -> str:
        return self.text[self.start : self.end]

    def fail(self, message: str) -> NoReturn:
        """Raise a `FormulaError` that shows the formula, with carets under this place."""
        # Of a long formula, only about one line around the fault is shown.
        characters_before = 60
        characters_after = 40
        first_shown = max(0, self.start - characters_before)
        shown = re.sub(r"\s", " ", self.text[first_shown : self.end + characters_after])
        indent = " " * (self.start - first_shown)
        carets = "^" * max(1, self.end - self.start)
        raise FormulaError(f"{message}\n    {shown}\n    {indent}{carets}")


@dataclass(frozen=True)
class Name:
    """A column of the table; or with an `expression`, one that is computed from those."""

    text: str
    place: Place
    expression: Expression | None = None

    @property
    def tree(self) -> Expression:
        """Its expression, even if it is only a column."""
        return self.expression or ("column", self.text)

    @property
    def sources(self) -> list["Name"]:
        """The table's columns that it is made of, once each."""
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
    """A product of calls. Its label is its text without spaces."""

    label: str
    calls: tuple[Call, ...]

    @property
    def is_fixed(self) -> bool:
        """Whether it is a fixed effect, with no kernel in it."""
        return all(call.function == "column" for call in self.calls)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. It has several `responses` if they were given in cbind()."""

    text: str
    responses: tuple[Name, ...]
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
        slopes = [term for call in calls for term in call.options.get("terms", ())]
        calls += [call for term in slopes for call in term.calls]

        names: list[Name] = []
        for call in calls:
            names.extend(call.columns)
            if "by" in call.options:
                names.append(call.options["by"])
        names.extend(self.offsets)

        return [source for name in names for source in name.sources]


def compact(text: str) -> str:
    """Return a text without spaces, but for those within backticks."""
    return re.sub(r"(`[^`]*`)|\s", r"\1", text)


def unquoted(word: str) -> str:
    return word[1:-1] if word[0] in "`'\"" else word
