"""Arithmetic in a formula, with R's precedence: in I(), a function, an offset or the response."""

from typing import NoReturn

from ..tables._expression import COMPARISONS, FUNCTIONS, ZERO, Expression, sources
from ..tables._table import suggestion
from ._syntax import TOKEN, Name, Place, compact, unquoted

FACTORS = ("factor", "as.factor", "C")
TRANSFORMS = (*FUNCTIONS, "I", *FACTORS)
# How tightly each operator binds. A sign comes between products and powers.
_BINDING = dict.fromkeys(COMPARISONS, 1) | {"+": 2, "-": 2, "*": 3, "/": 3, "^": 5}
_SIGN = 4


class _Reader:
    def __init__(self, place: Place) -> None:
        self._text = place.text
        self._end = place.end
        found = TOKEN.finditer(place.text, place.start, place.end)
        self._tokens = [token for token in found if token.lastgroup != "space"][::-1]

    @property
    def next(self) -> str:
        return self._tokens[-1].group().replace("**", "^") if self._tokens else ""

    @property
    def position(self) -> int:
        return self._tokens[-1].start() if self._tokens else self._end

    def fail(self, message: str) -> NoReturn:
        Place(self._text, self.position, self.position + len(self.next)).fail(message)

    def skip(self, symbol: str, message: str) -> None:
        if self.next != symbol:
            self.fail(message)
        self._tokens.pop()

    def _operand(self) -> Expression:
        word = self.next
        if word in ("-", "+"):
            self._tokens.pop()
            value = self.expression(_SIGN)
            return (
                ("number", float(word + "1") * value[1])
                if value[0] == "number"
                else (word, ZERO, value)
            )
        if word != "(" and (not word or self._tokens[-1].lastgroup == "symbol"):
            self.fail("A column or a number belongs here.")
        if word != "(":
            if len(self._tokens) < 2 or self._tokens[-2].group() != "(":
                number = (token := self._tokens.pop()).lastgroup == "number"
                return ("number", float(word)) if number else ("column", unquoted(token.group()))
            if word not in TRANSFORMS:
                self.fail(
                    f"Unknown function {word!r}.{suggestion(word, TRANSFORMS)} A column can be "
                    f"computed by {', '.join(TRANSFORMS)}; compute any other beforehand."
                )
            self._tokens.pop()
        self._tokens.pop()
        inner = self.expression()
        if self.next in ("|", "||"):
            self.fail("For either of two conditions, write (a > 0) + (b > 0) > 0.")
        self.skip(
            ")", f"{word}() takes one argument." if self.next == "," else "A ) is missing here."
        )
        if word in FACTORS:
            return "factor", inner
        return (word, inner) if word in FUNCTIONS else inner

    def expression(self, least: int = 0) -> Expression:
        left = self._operand()
        while _BINDING.get(operator := self.next, 0) > least:
            self._tokens.pop()
            if operator in ("==", "!=") and self.next[:1] in ("'", '"'):
                left = "is", left, unquoted(self._tokens.pop().group())
                left = left if operator == "==" else ("==", left, ZERO)
                continue
            left = (
                operator,
                left,
                self.expression(_SIGN - 1 if operator == "^" else _BINDING[operator]),
            )
        return left

    def name(self) -> Name:
        start = self.position
        expression = self.expression()
        place = Place(self._text, start, self.position)
        if not any(sources(expression)):
            place.fail("This has no column in it.")
        if _has_factor(expression[1] if expression[0] == "factor" else expression):
            place.fail("factor() stands alone; it cannot be computed with.")
        if expression[0] == "column":
            return Name(expression[1], place)
        return Name(compact(self._text[start : self.position]), place, expression)


def _has_factor(expression: Expression) -> bool:
    operands = (operand for operand in expression[1:] if isinstance(operand, tuple))
    return expression[0] == "factor" or any(map(_has_factor, operands))


def read_name(place: Place) -> Name:
    """The column that some arithmetic spells."""
    return read_names(place, False)[0]


def read_names(place: Place, bound: bool = True) -> tuple[Name, ...]:
    """As `read_name`; or, if they may be `bound`, the several of a cbind()."""
    reader = _Reader(place)
    if bound and compact(place.text[place.start : place.end]).startswith("cbind("):
        reader.skip("cbind", "")
        names: list[Name] = []
        while not names or reader.next != ")":
            reader.skip("," if names else "(", "A comma or a ) is missing here.")
            names.append(reader.name())
        reader.skip(")", "")
    else:
        names = [reader.name()]
    if reader.next == "|":
        reader.fail("For trials write cbind(s, n - s), and for the rest use se= and weights=.")
    if reader.next:
        reader.fail("An operator is missing here. Put a name with spaces in backticks.")
    return tuple(names)
