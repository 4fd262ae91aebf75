"""The grammar of formulas. What the rest of the package reads of a parsed one is named here."""

from ._tree import SMOOTH, WARPED, Call, Formula, FormulaError, Name, Term, compact

__all__ = ["SMOOTH", "WARPED", "Call", "Formula", "FormulaError", "Name", "Term", "compact"]
