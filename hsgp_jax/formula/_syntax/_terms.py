"""From Python's syntax tree of a disguised formula to its terms. Nothing is evaluated."""

import ast
import re
from collections.abc import Sequence
from typing import Any, TypeGuard

from ...tables._table import suggestion
from ._arithmetic import read_name
from ._mgcv import is_mgcv_smooth, mgcv_advice
from ._products import MOST_PRODUCTS, Product, crossed, distinct, fixed_term, raised, spelling
from ._tree import TERM_FUNCTIONS, TOKEN, TRANSFORMS, Call, Name, Place, Term, compact, unquoted

# Python gives these operators one precedence. In a formula ^ binds most tightly, and then :.
_PRECEDENCE: dict[type, int] = {ast.Mod: 3, ast.MatMult: 2, ast.Mult: 1, ast.Div: 1}


def _is_operation(node: ast.AST, *operators: type) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, operators)


def _is_negation(node: ast.AST) -> TypeGuard[ast.UnaryOp]:
    return isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)


def _summands(node: ast.AST) -> list[tuple[ast.AST, bool]]:
    """Return the terms of a sum, each with a flag for whether it is subtracted."""
    if _is_operation(node, ast.Add):
        return _summands(node.left) + _summands(node.right)
    if _is_operation(node, ast.Sub):
        return [*_summands(node.left), (node.right, True)]
    if _is_negation(node):
        return [(node.operand, True)]
    return [(node, False)]


def _without_places(value: object) -> Any:
    if isinstance(value, tuple):
        return tuple(_without_places(item) for item in value)
    if isinstance(value, Name):
        return value.text
    return value.label if isinstance(value, Term) else value


def _identity(term: Term) -> tuple[str, ...]:
    """Return a key that two spellings of a term share, whatever their order."""
    keys = []
    for call in term.calls:
        options = sorted((name, _without_places(value)) for name, value in call.options.items())
        keys.append(repr((call.function, _without_places(call.columns), options)))
    return tuple(sorted(keys))


class TermParser:
    """Reads the right side of a formula, which begins at `start`, from its disguised `code`."""

    def __init__(self, text: str, code: str, start: int) -> None:
        self._text = text
        # Python refuses an indented expression.
        unindented = code[start:].lstrip()
        self._offset = len(code) - len(unindented)

        try:
            self.root = ast.parse(unindented, mode="eval").body
        except SyntaxError as error:
            at = min(self._offset + error.offset - 1, len(text)) if error.offset else len(text)
            # Python's other messages would speak of the disguise.
            reason = f" ({error.msg})" if re.search("closed|match|repeated", error.msg) else ""
            Place(text, at, at + 1).fail(
                f"The formula cannot be read here{reason}. Join terms with +, and put a name with "
                "spaces in backticks."
            )

    def _place(self, node: Any) -> Place:
        return Place(self._text, self._offset + node.col_offset, self._offset + node.end_col_offset)

    def _source(self, node: ast.AST) -> str:
        return self._place(node).excerpt

    def _between_operands(self, node: ast.BinOp) -> str:
        return self._text[self._place(node.left).end : self._place(node.right).start]

    def _label(self, node: ast.AST) -> str:
        text = compact(self._source(node))
        return f"({text})" if _is_operation(node, ast.BitOr) else text

    def _atom(self, node: ast.AST) -> Any:
        """Return a number or a `Name`, or None for anything else."""
        if not isinstance(node, ast.Name):
            return None

        place = self._place(node)
        text = place.excerpt
        token = TOKEN.fullmatch(text)
        if token is None:
            if text.partition("(")[0].strip() not in TRANSFORMS:
                place.fail("An operator is missing here.")
            return read_name(place)

        if token.lastgroup == "number":
            return int(text) if text.isdigit() else float(text)
        return Name(unquoted(text), place)

    def _column(self, node: ast.AST) -> Name:
        if _is_operation(node, ast.MatMult):
            left = self._source(node.left)
            right = self._source(node.right)
            self._place(node).fail(
                f"An interaction cannot stand here. For a curve in each level write gp({left}, "
                f"by={right}), and for a surface gp({left}, {right})."
            )

        name = self._atom(node)
        if not isinstance(name, Name):
            self._place(node).fail("A column name belongs here. Put arithmetic within I().")
        return name

    def _value(self, node: ast.AST) -> Any:
        """Return the value of an option: a number, a `Name` or a tuple of those."""
        if isinstance(node, ast.Tuple | ast.List):
            return tuple(self._value(item) for item in node.elts)

        if _is_negation(node):
            magnitude = self._atom(node.operand)
            value = -magnitude if isinstance(magnitude, int | float) else None
        else:
            value = self._atom(node)

        if value is None:
            self._place(node).fail("An option takes a number, a name, or a list of numbers.")
        return value

    def _options(self, function: str, keywords: list[ast.keyword]) -> dict[str, Any]:
        allowed = TERM_FUNCTIONS[function].options
        options: dict[str, Any] = {}
        for keyword in keywords:
            place = self._place(keyword)
            name = place.excerpt.partition("=")[0].strip()
            if name not in allowed or name in options:
                hint = "" if name in options else suggestion(name, allowed)
                takes = f"{', '.join(allowed)}, once each" if allowed else "none"
                place.fail(
                    f"{function}() cannot take the option {name!r} here.{hint} It takes {takes}."
                )

            if name in ("by", "kernel"):
                options[name] = self._column(keyword.value)
                continue

            value = self._value(keyword.value)
            items = value if isinstance(value, tuple) else (value,)
            if any(isinstance(item, Name) for item in items):
                place.fail(f"{name} must be a number.")
            options[name] = value
        return options

    def _call(self, node: ast.Call) -> Call:
        function = self._source(node.func)
        place = self._place(node)

        assignments = [compact(self._source(keyword)).partition("=") for keyword in node.keywords]
        written_options = {name: value for name, _, value in assignments}
        if is_mgcv_smooth(function, written_options):
            arguments = [compact(self._source(argument)) for argument in node.args]
            place.fail(mgcv_advice(arguments, written_options))

        if function == "offset" and node.args:
            return Call(function, (read_name(self._place(node.args[0])),), place)

        if function not in TERM_FUNCTIONS:
            hint = suggestion(function, [*TERM_FUNCTIONS, *TRANSFORMS])
            if function == "scale":
                hint = " The priors scale with each column already."
            self._place(node.func).fail(
                f"Unknown function {function!r}.{hint} "
                f"The terms are {', '.join(TERM_FUNCTIONS)}, and a column can be computed by "
                f"{', '.join(TRANSFORMS)}. For a curve use gp(); compute other columns beforehand."
            )

        most = TERM_FUNCTIONS[function].most_columns
        if not 1 <= len(node.args) <= most:
            count = "one column" if most == 1 else f"1 to {most} columns"
            place.fail(f"{function}() takes {count}.")

        options = self._options(function, node.keywords)
        columns = tuple(self._column(argument) for argument in node.args)
        return Call(function, columns, place, options)

    def _factors(self, node: ast.AST) -> list[Call]:
        """Return the factors of a product that is not to be multiplied out."""
        place = self._place(node)
        if isinstance(node, ast.Call):
            return [self._call(node)]
        if not isinstance(node, ast.BinOp):
            return [Call("column", (self._column(node),), place)]

        if isinstance(node.op, ast.BitOr):
            first, *others = self._grouped_terms(node)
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
        return self._factors(node.left) + self._factors(node.right)

    def _flattened(self, node: ast.BinOp) -> tuple[list[ast.AST], list[type]]:
        """Return the operands and operators of a run of products and powers, in their order."""
        operands: list[ast.AST] = [node.left]
        operators: list[type] = []
        left_is_bracketed = ")" in self._between_operands(node)
        if _is_operation(node.left, *_PRECEDENCE) and not left_is_bracketed:
            operands, operators = self._flattened(node.left)
        return [*operands, node.right], [*operators, type(node.op)]

    def _multiplied(self, operands: Sequence[ast.AST], operators: Sequence[type]) -> list[Product]:
        """Return the products of such a run, with a formula's precedence."""
        if not operators:
            return self._products(operands[0])

        # The last of the loosest operators is applied last.
        split = min(reversed(range(len(operators))), key=lambda i: _PRECEDENCE[operators[i]])
        left = self._multiplied(operands[: split + 1], operators[:split])
        place = self._place(operands[split + 1])

        if operators[split] is ast.Mod:
            power = self._atom(operands[split + 1])
            if not isinstance(power, int) or len(left) < 2:
                place.fail("For a power of a column write I(x^2). (a + b)^2 crosses the terms.")
            products = raised(left, power)
        else:
            right = self._multiplied(operands[split + 1 :], operators[split + 1 :])
            products = crossed(operators[split], left, right)

        if len(products) > MOST_PRODUCTS:
            place.fail(
                f"This multiplies out to over {MOST_PRODUCTS} terms. Write those that matter."
            )
        return sorted(distinct(products), key=len)

    def _products(self, node: ast.AST) -> list[Product]:
        """Return plain columns multiplied out as R does: a*b is a + b + a:b, a/b is a + a:b."""
        if _is_operation(node, *_PRECEDENCE):
            return self._multiplied(*self._flattened(node))
        if _is_operation(node, ast.Add):
            return distinct(self._products(node.left) + self._products(node.right))
        return [(self._column(node),)]

    def _grouped_terms(self, node: ast.BinOp) -> list[Term]:
        """Return the terms of (1|g), (1 + t|g), (1 + t||g) or (1|a/b)."""
        place = self._place(node)
        if not self._text[: place.start].rstrip().endswith("("):
            place.fail("Put a term with a | within brackets, as in (1|g) or (1 + t|g).")

        intercept, slopes, offsets = self.sum(node.left)
        if offsets or not all(term.is_fixed for term in slopes) or not (intercept or slopes):
            self._place(node.left).fail(
                "Only 1 and plain columns belong before the |. For a curve in each level, use "
                "gp(x, by=g)."
            )

        bar = "||" if "||" in self._between_operands(node) else "|"
        options = {"terms": tuple(slopes), "intercept": intercept, "correlated": bar == "|"}
        effects = compact(place.excerpt).partition("|")[0]
        groups = self._products(node.right)

        terms = []
        for group in groups:
            name = group[0]
            if len(group) > 1:
                combinations = ("levels", *(factor.tree for factor in group))
                name = Name(spelling(group), self._place(node.right), combinations)

            call = (
                Call("slopes", (name,), place, options) if slopes else Call("categ", (name,), place)
            )
            label = self._label(node) if len(groups) == 1 else f"({effects}{bar}{spelling(group)})"
            terms.append(Term(label, (call,)))
        return terms

    def _terms_of(self, node: ast.AST) -> list[Term]:
        """Return the terms that one summand stands for."""
        if _is_operation(node, ast.BitOr):
            return self._grouped_terms(node)

        kinds = {type(descendant) for descendant in ast.walk(node)}
        has_kernel = bool(kinds & {ast.Call, ast.BitOr})
        # A lone interaction is not multiplied out, so it keeps a repeated column: x:x is a square.
        expands = bool(kinds & {ast.Mult, ast.Div, ast.Mod, ast.Add})
        if has_kernel or not expands:
            return [Term(self._label(node), tuple(self._factors(node)))]
        return [fixed_term(product) for product in self._products(node)]

    def sum(self, root: ast.AST) -> tuple[bool, list[Term], list[Name]]:
        """Return whether a sum has an intercept, its terms, and its offsets."""
        intercept = True
        terms: dict[tuple[str, ...], Term] = {}
        offsets = []
        # Products may overlap, as in a*b + a*c. Only a term that is written out twice is a slip.
        written_out: set[tuple[str, ...]] = set()

        for node, subtracted in _summands(root):
            constant = self._atom(node)
            if constant in (0, 1):
                intercept = bool(constant) != subtracted
                continue

            place = self._place(node)
            found = {_identity(term): term for term in self._terms_of(node)}
            if subtracted:
                if not found.keys() <= terms.keys():
                    place.fail("Only 1, or a term before it, can be subtracted.")
                terms = {key: term for key, term in terms.items() if key not in found}
                continue

            if len(found) == 1:
                if found.keys() <= written_out:
                    place.fail("This term is in the formula twice.")
                written_out.update(found)

            for key, term in found.items():
                if all(call.function != "offset" for call in term.calls):
                    terms.setdefault(key, term)
                elif len(term.calls) == 1:
                    offsets.append(term.calls[0].columns[0])
                else:
                    place.fail("offset() stands alone; it cannot be multiplied.")

        return intercept, list(terms.values()), offsets
