"""Formulas as text to terms. Python's parser does the grammar, and nothing is evaluated."""

import ast
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from ..tables._table import suggestion
from . import _mgcv
from ._arithmetic import TRANSFORMS, read_name, read_names
from ._syntax import TOKEN, Call, Formula, FormulaError, Name, Place, Term, compact, unquoted

MAX_LENGTH = 4000
MAX_DEPTH = 10
MAX_OPERATORS = 200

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
# Our operators as Python's, and how tightly they bind in a formula.
_PYTHON = {":": "@", "^": "%", "**": "% ", "||": "| "}
_BINDING: dict[type, int] = {ast.Mod: 3, ast.MatMult: 2, ast.Mult: 1, ast.Div: 1}
_MOST_PRODUCTS = 256
_OF_R = {
    ".": "List the columns; or put an unusual name in backticks.",
    "&": "For both of two conditions, write I((a > 0)*(b > 0)).",
    "%": "For b %in% a write a/b; or put an unusual name in backticks.",
}

# Plain columns that are multiplied together.
Product: TypeAlias = tuple[Name, ...]


def _disguise(text: str) -> str:
    """The formula as Python of the same length. Every word becomes underscores.

    So does a whole computed column, such as log(x + 1), and what an offset holds.
    """
    out: list[str] = []
    position = 0
    depth = 0
    operators = 0
    last = ("", 0)
    # Where such a stretch began among the tokens, the depth there, and whether it keeps its ends.
    hidden: tuple[int, int, bool] | None = None
    while position < len(text):
        match = TOKEN.match(text, position)
        here = Place(text, position, position + 1)
        if match is None:
            what = "is not closed" if text[position] in "`'\"" else "has no meaning here"
            remedy = _OF_R.get(text[position], "Put an unusual column name in backticks.")
            here.fail(f"{text[position]!r} {what}. {remedy}")
        token = match.group()
        position = match.end()
        if token == "(" and not hidden and last[0] in (*TRANSFORMS, "offset"):
            hidden = (len(out) + 1, depth, True) if last[0] == "offset" else (last[1], depth, False)
        depth += (token in "([") - (token in ")]")
        operators += match.lastgroup == "symbol" and token not in "()[],=~"
        if depth > MAX_DEPTH:
            here.fail(f"Brackets may nest at most {MAX_DEPTH} deep.")
        if operators > MAX_OPERATORS:
            here.fail(f"A formula may have at most {MAX_OPERATORS} operators.")
        if match.lastgroup == "symbol":
            out.append(_PYTHON.get(token, token))
        else:
            out.append(("_" if match.lastgroup != "space" else " ") * len(token))
        last = last if match.lastgroup == "space" else (token, len(out) - 1)
        if hidden and depth == hidden[1]:
            stretch = slice(hidden[0], len(out) - hidden[2])
            hidden = None
            out[stretch] = ["_" * len(part) for part in out[stretch]]
    return "".join(out)


def _key(product: Product) -> frozenset[str]:
    return frozenset(name.text for name in product)


def _distinct(products: Iterable[Product]) -> list[Product]:
    found: dict[frozenset[str], Product] = {}
    for product in products:
        found.setdefault(_key(product), tuple({name.text: name for name in product}.values()))
    return list(found.values())


def _spelled(product: Product) -> str:
    return ":".join(compact(n.place.text[n.place.start : n.place.end]) for n in product)


def _fixed(product: Product) -> Term:
    return Term(_spelled(product), tuple(Call("column", (name,), name.place) for name in product))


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
        match = TOKEN.fullmatch(text)
        if match is None and text.partition("(")[0].strip() in TRANSFORMS:
            return read_name(self.place(node))
        if match is None:
            self.place(node).fail("An operator is missing here.")
        if match.lastgroup == "number":
            return int(text) if text.isdigit() else float(text)
        return Name(unquoted(text), self.place(node))

    def column(self, node: ast.AST) -> Name:
        name = self.atom(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
            a = self.source(node.left)
            b = self.source(node.right)
            self.place(node).fail(
                f"An interaction cannot stand here. For a curve in each level write gp({a}, "
                f"by={b}), and for a surface gp({a}, {b})."
            )
        if not isinstance(name, Name):
            self.place(node).fail("A column name belongs here. Put arithmetic within I().")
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
        function = self.source(node.func)
        place = self.place(node)
        given = dict(compact(self.source(k)).partition("=")[::2] for k in node.keywords)
        if function in _mgcv.SMOOTHS or (function == "gp" and set(given) & set(_mgcv.OPTIONS)):
            place.fail(_mgcv.advice([compact(self.source(arg)) for arg in node.args], given))
        if function == "offset" and node.args:
            return Call(function, (read_name(self.place(node.args[0])),), place)
        if function not in FUNCTIONS:
            hint = suggestion(function, [*FUNCTIONS, *TRANSFORMS])
            hint = " The priors scale with each column already." if function == "scale" else hint
            self.place(node.func).fail(
                f"Unknown function {function!r}.{hint} "
                f"The terms are {', '.join(FUNCTIONS)}, and a column can be computed by "
                f"{', '.join(TRANSFORMS)}. For a curve use gp(); compute other columns beforehand."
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
        """Those of a product that has a kernel in it."""
        place = self.place(node)
        if isinstance(node, ast.Call):
            return [self.call(node)]
        if not isinstance(node, ast.BinOp):
            return [Call("column", (self.column(node),), place)]
        if isinstance(node.op, ast.BitOr):
            first, *others = self.grouped(node)
            if others or first.calls[0].function != "categ":
                place.fail(
                    "Random slopes and nested groups stand alone; they cannot be multiplied."
                )
            return list(first.calls)
        if not isinstance(node.op, ast.Mult | ast.MatMult):
            place.fail(
                "Only * and : can join the factors of a term. Multiply sums out, and put "
                "arithmetic within I()."
            )
        return self.factors(node.left) + self.factors(node.right)

    def _between(self, node: ast.BinOp) -> str:
        return self.text[self.place(node.left).end : self.place(node.right).start]

    def _operands(self, node: ast.BinOp) -> tuple[list[ast.AST], list[type]]:
        """A run of products and powers, which Python gives one precedence, laid flat."""
        left = node.left
        operands = list[ast.AST]([node.left])
        operators = list[type]()
        if (
            isinstance(left, ast.BinOp)
            and type(left.op) in _BINDING
            and ")" not in self._between(node)
        ):
            operands, operators = self._operands(left)
        return [*operands, node.right], [*operators, type(node.op)]

    def _crossed(self, operands: Sequence[ast.AST], operators: Sequence[type]) -> list[Product]:
        if not operators:
            return self.products(operands[0])
        i = min(reversed(range(len(operators))), key=lambda i: _BINDING[operators[i]])
        left = self._crossed(operands[: i + 1], operators[:i])
        place = self.place(operands[i + 1])
        if operators[i] is ast.Mod:
            if not isinstance(power := self.atom(operands[i + 1]), int) or len(left) < 2:
                place.fail("For a power of a column write I(x^2). (a + b)^2 crosses the terms.")
            chosen = (itertools.combinations(left, k + 1) for k in range(min(power, len(left))))
            found = [
                sum(each, ())
                for each in itertools.islice(itertools.chain(*chosen), _MOST_PRODUCTS + 1)
            ]
        else:
            right = self._crossed(operands[i + 1 :], operators[i + 1 :])
            outer = [sum(left, ())] if operators[i] is ast.Div else left
            found = [a + b for b in right for a in outer]
            if operators[i] is not ast.MatMult:
                found = left + right * (operators[i] is ast.Mult) + found
        if len(found) > _MOST_PRODUCTS:
            place.fail(
                f"This multiplies out to over {_MOST_PRODUCTS} terms. Write those that matter."
            )
        return sorted(_distinct(found), key=len)

    def products(self, node: ast.AST) -> list[Product]:
        """Plain columns, multiplied out as R does: a*b is a + b + a:b, and a/b is a + a:b."""
        if isinstance(node, ast.BinOp) and type(node.op) in _BINDING:
            return self._crossed(*self._operands(node))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return _distinct(self.products(node.left) + self.products(node.right))
        return [(self.column(node),)]

    def grouped(self, node: ast.BinOp) -> list[Term]:
        """The terms of (1|g), (1 + t|g), (1 + t||g) or (1|a/b)."""
        place = self.place(node)
        bar = "||" if "||" in self._between(node) else "|"
        if not self.text[: place.start].rstrip().endswith("("):
            place.fail("Put a term with a | within brackets, as in (1|g) or (1 + t|g).")
        intercept, slopes, offsets = self.terms(node.left)
        if offsets or not all(term.is_fixed for term in slopes) or not (intercept or slopes):
            self.place(node.left).fail(
                "Only 1 and plain columns belong before the |. For a curve in each level, use "
                "gp(x, by=g)."
            )
        options = {"terms": tuple(slopes), "intercept": intercept, "correlated": bar == "|"}
        terms = []
        groups = self.products(node.right)
        effects = compact(self.text[place.start : place.end]).split("|")[0]
        for group in groups:
            name = group[0]
            label = f"({effects}{bar}{_spelled(group)})"
            if len(group) > 1:
                name = Name(
                    _spelled(group), self.place(node.right), ("levels", *(n.tree for n in group))
                )
            call = Call("slopes" if slopes else "categ", (name,), place, options if slopes else {})
            terms.append(Term(self.label(node) if len(groups) == 1 else label, (call,)))
        return terms

    def terms(self, root: ast.AST) -> tuple[bool, list[Term], list[Name]]:
        """Of a sum: whether it has an intercept, its terms, and its offsets."""
        intercept = True
        offsets = []
        written = set()
        terms: dict[tuple[str, ...], Term] = {}
        for node, subtracted in self.summands(root):
            if (constant := self.atom(node)) in (0, 1):
                intercept = bool(constant) != subtracted
                continue
            found = self._terms_of(node)
            identities = [_identity(term.calls) for term in found]
            if subtracted:
                if not set(identities) <= set(terms):
                    self.place(node).fail("Only 1, or a term before it, can be subtracted.")
                terms = {key: term for key, term in terms.items() if key not in identities}
                continue
            if len(found) == 1 and identities[0] in written:
                self.place(node).fail("This term is in the formula twice.")
            written |= set(identities if len(found) == 1 else ())
            if all(call.function != "offset" for call in found[0].calls):
                terms |= {
                    k: term for k, term in zip(identities, found, strict=True) if k not in terms
                }
            elif len(found[0].calls) == 1:
                offsets.append(found[0].calls[0].columns[0])
            else:
                self.place(node).fail("offset() stands alone; it cannot be multiplied.")
        return intercept, list(terms.values()), offsets

    def _terms_of(self, node: ast.AST) -> list[Term]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
            return self.grouped(node)
        kinds = set(map(type, ast.walk(node)))
        # An interaction keeps a column that it repeats, so x:x is a square.
        if kinds & {ast.Call, ast.BitOr} or not kinds & {ast.Mult, ast.Div, ast.Mod, ast.Add}:
            return [Term(self.label(node), tuple(self.factors(node)))]
        return list(map(_fixed, self.products(node)))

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
        text = compact(self.source(node))
        return (
            f"({text})" if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr) else text
        )


def _identity(calls: Sequence[Call]) -> tuple[str, ...]:
    def plain(value: object) -> Any:
        if isinstance(value, tuple):
            return tuple(map(plain, value))
        return value.text if isinstance(value, Name) else getattr(value, "label", value)

    def spelled(call: Call) -> str:
        options = sorted((name, plain(value)) for name, value in call.options.items())
        return repr((call.function, [name.text for name in call.columns], options))

    return tuple(sorted(map(spelled, calls)))


def _with_parents(terms: list[Term]) -> list[Term]:
    """Mark each group such as a:b whose first factor is a group too."""
    calls = [term.calls[0] for term in terms if term.calls[0].function in ("categ", "slopes")]
    groups = {call.columns[0].tree: call.columns[0] for call in calls}
    marked = []
    for term in terms:
        call = term.calls[0]
        tree = term.calls[0].columns[0].tree
        if len(term.calls) == 1 and tree[0] == "levels" and tree[1] in groups:
            term = Term(
                term.label, (replace(call, options=call.options | {"within": groups[tree[1]]}),)
            )
        marked.append(term)
    return marked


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
    responses = read_names(Place(text, 0, tilde)) if code[:tilde].strip() else ()
    reader = _Reader(text, code, tilde + 1, len(text))
    intercept, terms, offsets = reader.terms(reader.root)
    return Formula(text, responses, intercept, tuple(_with_parents(terms)), tuple(offsets))
