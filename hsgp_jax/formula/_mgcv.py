"""Our spelling of terms that are written as for R's mgcv."""

from ._syntax import unquoted

SMOOTHS = ("s", "te", "ti", "t2")
OPTIONS = ("bs", "k")


def advice(columns: list[str], options: dict[str, str]) -> str:
    """For a smooth of these `columns`. Both are given as their text."""
    basis = unquoted(options.get("bs", "tp"))
    by = options.get("by")
    *inputs, last = columns = columns or ["x"]
    smooth = ", ".join(columns)
    if basis == "re":
        ours = f"(0 + {':'.join(inputs)} | {last})" if inputs else f"(1|{last})"
    elif basis == "sz" and inputs:
        ours = f"zs({columns[0]})*gp({', '.join(columns[1:])}), if {columns[0]} is the factor"
    elif basis == "fs" and inputs:
        ours = f"gp({', '.join(inputs)}, by={last})"
    elif basis in ("cc", "cp"):
        ours = f"gp({smooth}, period=P), with the length of one cycle for P"
    elif by:
        ours = f"gp({smooth}, by={by}) if {by} is a factor, or else {by}*gp({smooth})"
    else:
        ours = f"gp({smooth})"
    return f"That is mgcv's spelling. Write {ours}. There is no k: the data set the detail."
