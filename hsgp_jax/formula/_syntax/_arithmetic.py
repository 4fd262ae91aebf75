"""Arithmetic in a formula, with R's precedence: in I(), a function, an offset or the response.

It is parsed by precedence climbing, into the expressions of `tables`.
"""

import re
from collections import deque
from typing import NoReturn

from ...tables._expression import COMPARISONS, FUNCTIONS, ZERO, Expression, has_column
from ...tables._table import suggestion
from ._tree import FACTOR_FUNCTIONS, TOKEN, TRANSFORMS, Name, Place, compact, unquoted

# How tightly each operator binds.
_PRECEDENCE = dict.fromkeys(COMPARISONS, 1) | {"+": 2, "-": 2, "*": 3, "/": 3, "^": 5}
# A sign comes between products and powers, so that -x^2 is -(x^2).
_PRECEDENCE_OF_SIGN = 4


def _has_factor(expression: Expression) -> bool:
    operation, *operands = expression
    if operation == "factor":
        return True
    return any(isinstance(operand, tuple) and _has_factor(operand) for operand in operands)


class _ArithmeticParser:
    """Reads the tokens at one place of a formula, from left to right."""

    def __init__(self, place: Place) -> None:
        self._text = place.text
        self._end = place.end
        tokens = TOKEN.finditer(place.text, place.start, place.end)
        self._tokens = deque(token for token in tokens if token.lastgroup != "space")

    @property
    def _next(self) -> str:
        """The next token, or "" at the end."""
        if not self._tokens:
            return ""
        return self._tokens[0].group().replace("**", "^")

    @property
    def _position(self) -> int:
        return self._tokens[0].start() if self._tokens else self._end

    def _advance(self) -> re.Match[str]:
        return self._tokens.popleft()

    def _fail(self, message: str) -> NoReturn:
        Place(self._text, self._position, self._position + len(self._next)).fail(message)

    def _expect(self, symbol: str, message: str) -> None:
        if self._next != symbol:
            self._fail(message)
        self._advance()

    def _signed(self) -> Expression:
        sign = self._advance().group()
        operand = self._expression(_PRECEDENCE_OF_SIGN)
        if operand[0] != "number":
            return sign, ZERO, operand
        return "number", -operand[1] if sign == "-" else operand[1]

    def _bracketed(self, opener: str) -> Expression:
        """Read what the next brackets hold. `opener` is their function's name, for a message."""
        self._advance()
        inner = self._expression()

        if self._next in ("|", "||"):
            self._fail("For either of two conditions, write (a > 0) + (b > 0) > 0.")
        if self._next == ",":
            self._fail(f"{opener}() takes one argument.")
        self._expect(")", "A ) is missing here.")
        return inner

    def _call(self) -> Expression:
        function = self._next
        if function not in TRANSFORMS:
            self._fail(
                f"Unknown function {function!r}.{suggestion(function, TRANSFORMS)} A column can be "
                f"computed by {', '.join(TRANSFORMS)}; compute any other beforehand."
            )

        self._advance()
        argument = self._bracketed(function)
        if function in FACTOR_FUNCTIONS:
            return "factor", argument
        if function in FUNCTIONS:
            return function, argument
        return argument

    def _operand(self) -> Expression:
        if self._next in ("-", "+"):
            return self._signed()
        if self._next == "(":
            return self._bracketed("(")
        if not self._tokens or self._tokens[0].lastgroup == "symbol":
            self._fail("A column or a number belongs here.")
        if len(self._tokens) > 1 and self._tokens[1].group() == "(":
            return self._call()

        token = self._advance()
        if token.lastgroup == "number":
            return "number", float(token.group())
        return "column", unquoted(token.group())

    def _expression(self, above: int = 0) -> Expression:
        """Read operands as long as the operators between them have a precedence `above` this."""
        left = self._operand()
        while _PRECEDENCE.get(self._next, 0) > above:
            operator = self._next
            self._advance()

            if operator in ("==", "!=") and self._next.startswith(("'", '"')):
                has_label = ("is", left, unquoted(self._advance().group()))
                left = has_label if operator == "==" else ("==", has_label, ZERO)
            elif operator == "^":
                # Powers group from the right.
                left = (operator, left, self._expression(_PRECEDENCE["^"] - 1))
            else:
                left = (operator, left, self._expression(_PRECEDENCE[operator]))
        return left

    def name(self) -> Name:
        """Read one column, which may be computed."""
        start = self._position
        expression = self._expression()
        place = Place(self._text, start, self._position)

        if not has_column(expression):
            place.fail("This has no column in it.")
        within_factor = expression[1] if expression[0] == "factor" else expression
        if _has_factor(within_factor):
            place.fail("factor() stands alone; it cannot be computed with.")

        if expression[0] == "column":
            return Name(expression[1], place)
        return Name(compact(place.excerpt), place, expression)

    def cbind(self) -> tuple[Name, ...]:
        """Read the columns of a call of cbind()."""
        message = "A comma or a ) is missing here."
        self._expect("cbind", message)
        self._expect("(", message)

        names = [self.name()]
        while self._next != ")":
            self._expect(",", message)
            names.append(self.name())

        self._advance()
        return tuple(names)

    def require_end(self) -> None:
        if self._next == "|":
            self._fail("For trials write cbind(s, n - s), and for the rest use se= and weights=.")
        if self._next:
            self._fail("An operator is missing here. Put a name with spaces in backticks.")


def read_name(place: Place) -> Name:
    """Return the column that some arithmetic spells."""
    parser = _ArithmeticParser(place)
    name = parser.name()
    parser.require_end()
    return name


def read_responses(place: Place) -> tuple[Name, ...]:
    """Return the column on the left of the ~, or the several of a cbind()."""
    if not compact(place.excerpt).startswith("cbind("):
        return (read_name(place),)

    parser = _ArithmeticParser(place)
    names = parser.cbind()
    parser.require_end()
    return names
