"""Formulas as text to terms. Python's parser does the grammar, and nothing is evaluated."""

import ast
import re
from dataclasses import dataclass, field
from typing import Any, NoReturn

from ..tables._table import suggestion

MAX_LENGTH, MAX_DEPTH, MAX_OPERATORS = 4000, 10, 200

_BASIS = ("kernel", "m", "c", "basis_prop")
# Function → (most columns, options).
FUNCTIONS: dict[str, tuple[int, tuple[str, ...]]] = {
    "gp": (8, ("by", "period", "d", *_BASIS)),
    "gp_ns": (1, ("by", *_BASIS)),
    "gp_vm": (1, ("by", *_BASIS)),
    "rw": (1, ("by",)),
    "zs": (1, ()),
    "categ": (1, ()),
    "het": (1, ()),
    "unc": (1, ("lower", "upper")),
    "offset": (1, ()),
}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    | (?P<word>`[^`]+` | "[^"]*" | '[^']*' | [^\W\d][\w.\u0300-\u036f]*)
    | (?P<space>\s) | (?P<symbol>[-+*:|(),=~\[\]])""",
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
    text: str
    place: Place

    def fail(self, message: str) -> NoReturn:
        self.place.fail(message)


@dataclass(frozen=True)
class Call:
    """One factor of a term. A bare column has the function "column", and (1|g) has "categ"."""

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
    response: Name | None
    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[Name, ...]

    @property
    def columns(self) -> list[Name]:
        """Each mention of a column on the right of the ~."""
        calls = [call for term in self.terms for call in term.calls]
        named = [name for call in calls for name in (*call.columns, call.options.get("by"))]
        return [*filter(None, named), *self.offsets]


def _disguise(text: str) -> str:
    """The formula as Python of the same length: every word becomes underscores, and : becomes @."""
    out, position, depth, operators = [], 0, 0, 0
    while position < len(text):
        match, here = _TOKEN.match(text, position), Place(text, position, position + 1)
        if match is None:
            what = "is not closed" if text[position] in "`'\"" else "has no meaning here"
            here.fail(
                f"{text[position]!r} {what}. Put an unusual column name in backticks, and compute "
                "transformed columns beforehand."
            )
        token, position = match.group(), match.end()
        depth += (token in "([") - (token in ")]")
        operators += token in "+-*:|"
        if depth > MAX_DEPTH:
            here.fail(f"Brackets may nest at most {MAX_DEPTH} deep.")
        if operators > MAX_OPERATORS:
            here.fail(f"A formula may have at most {MAX_OPERATORS} operators.")
        if match.lastgroup == "symbol":
            out.append(token.replace(":", "@"))
        else:
            out.append(("_" if match.lastgroup != "space" else " ") * len(token))
    return "".join(out)


class _Reader:
    """Reads one side of a formula from its syntax tree, and takes the words from the real text."""

    def __init__(self, text: str, code: str, start: int, end: int) -> None:
        self.text = text
        self.shift = end - len(code[start:end].lstrip())
        try:
            self.root = ast.parse(code[self.shift : end], mode="eval").body
        except SyntaxError as error:
            at = min(self.shift + error.offset - 1, end) if error.offset else end
            reason = f" ({error.msg})" if re.search("closed|match|repeated", error.msg) else ""
            Place(text, at, at + 1).fail(
                f"The formula cannot be read here{reason}. Join terms with +, and put a name with "
                "spaces in backticks."
            )

    def place(self, node: Any) -> Place:
        return Place(self.text, self.shift + node.col_offset, self.shift + node.end_col_offset)

    def source(self, node: ast.AST) -> str:
        place = self.place(node)
        return self.text[place.start : place.end]

    def atom(self, node: ast.AST) -> Any:
        """A number or a `Name`; None for anything else."""
        if not isinstance(node, ast.Name):
            return None
        text = self.source(node)
        match = _TOKEN.fullmatch(text)
        if match is None:
            self.place(node).fail("An operator is missing here.")
        if match.lastgroup == "number":
            return int(text) if text.isdigit() else float(text)
        return Name(text[1:-1] if text[0] in "`'\"" else text, self.place(node))

    def column(self, node: ast.AST) -> Name:
        name = self.atom(node)
        if not isinstance(name, Name):
            self.place(node).fail(
                "A column name belongs here. Compute transformed columns beforehand."
            )
        return name

    def value(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Tuple | ast.List):
            return tuple(self.value(item) for item in node.elts)
        negative = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
        value = self.atom(node.operand if negative else node)  # type: ignore[attr-defined]
        if value is None or (negative and isinstance(value, Name)):
            self.place(node).fail("An option takes a number, a name, or a list of numbers.")
        return -value if negative else value

    def call(self, node: ast.Call) -> Call:
        function, place = self.source(node.func), self.place(node)
        if function not in FUNCTIONS:
            self.place(node.func).fail(
                f"Unknown function {function!r}.{suggestion(function, FUNCTIONS)} The functions "
                "are "
                f"{', '.join(FUNCTIONS)}; compute transformed columns beforehand."
            )
        most, allowed = FUNCTIONS[function]
        if not 1 <= len(node.args) <= most:
            place.fail(
                f"{function}() takes {'one column' if most == 1 else f'1 to {most} columns'}."
            )
        options = {}
        for keyword in node.keywords:
            name = self.source(keyword).partition("=")[0].strip()
            if name not in allowed or name in options:
                listed = (
                    f"It takes {', '.join(allowed)}, once each." if allowed else "It takes none."
                )
                hint = "" if name in options else suggestion(name, allowed)
                self.place(keyword).fail(
                    f"{function}() cannot take the option {name!r} here.{hint} {listed}"
                )
            named = name in ("by", "kernel")
            options[name] = value = (
                self.column(keyword.value) if named else self.value(keyword.value)
            )
            if not named and any(
                isinstance(v, Name) for v in (value if isinstance(value, tuple) else [value])
            ):
                self.place(keyword).fail(f"{name} must be a number.")
        return Call(function, tuple(map(self.column, node.args)), place, options)

    def factors(self, node: ast.AST) -> list[Call]:
        place = self.place(node)
        if isinstance(node, ast.Call):
            return [self.call(node)]
        if not isinstance(node, ast.BinOp):
            return [Call("column", (self.column(node),), place)]
        if isinstance(node.op, ast.BitOr):
            if self.atom(node.left) != 1 or not self.text[: place.start].rstrip().endswith("("):
                place.fail("Write a random intercept as (1|g), and a random slope as x*categ(g).")
            return [Call("categ", (self.column(node.right),), place)]
        if not isinstance(node.op, ast.Mult | ast.MatMult):
            place.fail("Only * and : can join the factors of a term. Multiply sums out.")
        calls = self.factors(node.left) + self.factors(node.right)
        if isinstance(node.op, ast.Mult) and all(call.function == "column" for call in calls):
            place.fail(
                "Between columns, write a:b for the interaction, or a + b + a:b for all three."
            )
        return calls

    def summands(self, node: ast.AST) -> list[tuple[ast.AST, bool]]:
        """The terms of a sum, each with a flag for whether it is subtracted."""
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return self.summands(node.left) + self.summands(node.right)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            return [*self.summands(node.left), (node.right, True)]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return [(node.operand, True)]
        return [(node, False)]

    def label(self, node: ast.AST) -> str:
        text = re.sub(r"(`[^`]*`)|\s", lambda match: match.group(1) or "", self.source(node))
        return (
            f"({text})" if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr) else text
        )


def _identity(calls: list[Call]) -> list[str]:
    def plain(value: object) -> Any:
        return value.text if isinstance(value, Name) else value

    def spelled(call: Call) -> str:
        options = sorted((name, plain(value)) for name, value in call.options.items())
        return repr((call.function, [name.text for name in call.columns], options))

    return sorted(map(spelled, calls))


def parse(text: str) -> Formula:
    """The `Formula` that a text spells. A fault raises `FormulaError`, with its place marked."""
    if not isinstance(text, str):
        raise TypeError(
            f'A formula must be a string such as "y ~ gp(x)", got {type(text).__name__}.'
        )
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"A formula may have at most {MAX_LENGTH} characters; this has {len(text)}."
        )
    code = _disguise(text)
    tilde = code.rfind("~")
    if code.count("~") != 1:
        Place(text, max(tilde, 0), tilde + 1).fail(
            'A formula needs exactly one ~, as in "y ~ gp(x)".'
        )
    left = _Reader(text, code, 0, tilde) if code[:tilde].strip() else None
    reader = _Reader(text, code, tilde + 1, len(text))
    intercept, terms, offsets, seen = True, [], [], []
    for node, subtracted in reader.summands(reader.root):
        constant = reader.atom(node)
        if constant in (0, 1):
            intercept = bool(constant) != subtracted
            continue
        if subtracted:
            reader.place(node).fail("Only 1 can be subtracted, to remove the intercept.")
        calls = reader.factors(node)
        if _identity(calls) in seen:
            reader.place(node).fail("This term is in the formula twice.")
        seen.append(_identity(calls))
        if all(call.function != "offset" for call in calls):
            terms.append(Term(reader.label(node), tuple(calls)))
        elif len(calls) == 1:
            offsets.append(calls[0].columns[0])
        else:
            reader.place(node).fail("offset() stands alone; it cannot be multiplied.")
    return Formula(
        text, left.column(left.root) if left else None, intercept, tuple(terms), tuple(offsets)
    )
