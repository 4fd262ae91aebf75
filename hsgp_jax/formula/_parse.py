"""Formulas as text to terms. Python's parser does the grammar, and nothing is evaluated.

The text is disguised as Python, and split at its ~. The left side is read as arithmetic, and the
right side as a sum of terms. `_syntax` has a module for each of those steps.

`formulaic` and `formulae` would not do: both run or look up the caller's Python, and neither has
kernels or a saved form that is plain data.
"""

from dataclasses import replace

from ._syntax._arithmetic import read_responses
from ._syntax._disguise import disguise
from ._syntax._terms import TermParser
from ._syntax._tree import Formula, FormulaError, Place, Term

# This bounds the work of parsing any text, and is far beyond a real formula.
_MOST_CHARACTERS = 4000


def _with_parents(terms: list[Term]) -> list[Term]:
    """Return the terms, with each group such as a:b marked if its first factor is a group too."""
    first_calls = [term.calls[0] for term in terms]
    names = [call.columns[0] for call in first_calls if call.function in ("categ", "slopes")]
    groups = {name.tree: name for name in names}

    marked = []
    for term, call in zip(terms, first_calls, strict=True):
        operation, first_operand, *_ = call.columns[0].tree
        if len(term.calls) == 1 and operation == "levels" and first_operand in groups:
            options = call.options | {"within": groups[first_operand]}
            term = Term(term.label, (replace(call, options=options),))
        marked.append(term)
    return marked


def parse(text: str) -> Formula:
    """Return the `Formula` that a text spells. A fault raises `FormulaError`, marking its place."""
    if not isinstance(text, str):
        raise TypeError(
            f'A formula must be a string such as "y ~ gp(x)", got {type(text).__name__}.'
        )
    if len(text) > _MOST_CHARACTERS:
        raise FormulaError(
            f"A formula may have at most {_MOST_CHARACTERS} characters; this has {len(text)}."
        )

    code = disguise(text)
    tilde = code.rfind("~")
    if code.count("~") != 1:
        place = Place(text, max(tilde, 0), tilde + 1)
        place.fail('A formula needs exactly one ~, as in "y ~ gp(x)".')

    responses = read_responses(Place(text, 0, tilde)) if code[:tilde].strip() else ()
    parser = TermParser(text, code, tilde + 1)
    intercept, terms, offsets = parser.sum(parser.root)
    return Formula(text, responses, intercept, tuple(_with_parents(terms)), tuple(offsets))
