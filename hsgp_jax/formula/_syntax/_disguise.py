"""A formula disguised as Python of the same length, so that Python's parser can read it.

Each word becomes underscores, and each of R's operators one of Python's. A node of the syntax tree
then has the same place in both texts, so its words are taken from the real one, and an error can
point to them.
"""

import itertools
import re

from ._tree import TOKEN, TRANSFORMS, Place

# These keep any formula from exhausting the parser's stack, and are far beyond a real one.
_MOST_NESTED_BRACKETS = 10
_MOST_OPERATORS = 200

_AS_PYTHON = {":": "@", "^": "%", "**": "% ", "||": "| "}
_ADVICE_FOR_SYMBOLS_OF_R = {
    ".": "List the columns; or put an unusual name in backticks.",
    "&": "For both of two conditions, write I((a > 0)*(b > 0)).",
    "%": "For b %in% a write a/b; or put an unusual name in backticks.",
}


def _tokenize(text: str) -> list[re.Match[str]]:
    """Return the tokens but for spaces. Refuse an unknown character, and a formula too complex."""
    tokens = []
    position = 0
    depth = 0
    operator_count = 0
    while position < len(text):
        here = Place(text, position, position + 1)
        token = TOKEN.match(text, position)
        if token is None:
            character = text[position]
            fault = "is not closed" if character in "`'\"" else "has no meaning here"
            remedy = "Put an unusual column name in backticks."
            here.fail(f"{character!r} {fault}. {_ADVICE_FOR_SYMBOLS_OF_R.get(character, remedy)}")

        depth += _change_of_depth(token)
        if depth > _MOST_NESTED_BRACKETS:
            here.fail(f"Brackets may nest at most {_MOST_NESTED_BRACKETS} deep.")

        if token.lastgroup == "symbol" and token.group() not in "()[],=~":
            operator_count += 1
        if operator_count > _MOST_OPERATORS:
            here.fail(f"A formula may have at most {_MOST_OPERATORS} operators.")

        if token.lastgroup != "space":
            tokens.append(token)
        position = token.end()
    return tokens


def _change_of_depth(token: re.Match[str]) -> int:
    return {"(": 1, "[": 1, ")": -1, "]": -1}.get(token.group(), 0)


def _arithmetic_spans(tokens: list[re.Match[str]]) -> list[tuple[int, int]]:
    """Return where each computed column such as log(x + 1) lies, and what each offset holds."""
    spans = []
    function = None
    start = 0
    depth = 0
    for previous, token in itertools.pairwise(tokens):
        if function is None:
            if token.group() == "(" and previous.group() in (*TRANSFORMS, "offset"):
                function = previous.group()
                start = token.end() if function == "offset" else previous.start()
                depth = 1
            continue

        depth += _change_of_depth(token)
        if depth == 0:
            spans.append((start, token.start() if function == "offset" else token.end()))
            function = None
    return spans


def disguise(text: str) -> str:
    """Return the formula as Python of the same length.

    Each piece of arithmetic becomes a single word, since its operators mean something else.
    """
    tokens = _tokenize(text)
    code = [" "] * len(text)
    for token in tokens:
        word = token.group()
        disguised = _AS_PYTHON.get(word, word) if token.lastgroup == "symbol" else "_" * len(word)
        code[token.start() : token.end()] = disguised

    for start, end in _arithmetic_spans(tokens):
        code[start:end] = "_" * (end - start)
    return "".join(code)
