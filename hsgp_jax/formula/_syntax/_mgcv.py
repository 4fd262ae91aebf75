"""Advice for those who write a smooth as R's mgcv spells it."""

from ._tree import unquoted


def is_mgcv_smooth(function: str, options: dict[str, str]) -> bool:
    """Return whether a call is written as for R's mgcv."""
    if function == "gp":
        return "bs" in options or "k" in options
    return function in ("s", "te", "ti", "t2")


def mgcv_advice(columns: list[str], options: dict[str, str]) -> str:
    """Return a message with our spelling of an mgcv smooth, whose parts are given as text."""
    columns = columns or ["x"]
    *inputs, last = columns
    arguments = ", ".join(columns)
    basis = unquoted(options.get("bs", "tp"))
    by = options.get("by")

    if basis == "re":
        ours = f"(0 + {':'.join(inputs)} | {last})" if inputs else f"(1|{last})"
    elif basis == "sz" and inputs:
        ours = f"zs({columns[0]})*gp({', '.join(columns[1:])}), if {columns[0]} is the factor"
    elif basis == "fs" and inputs:
        ours = f"gp({', '.join(inputs)}, by={last})"
    elif basis in ("cc", "cp"):
        ours = f"gp({arguments}, period=P), with the length of one cycle for P"
    elif by:
        ours = f"gp({arguments}, by={by}) if {by} is a factor, or else {by}*gp({arguments})"
    else:
        ours = f"gp({arguments})"
    return f"That is mgcv's spelling. Write {ours}. There is no k: the data set the detail."
