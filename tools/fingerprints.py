"""The programs that last passed the TPU's compiler, for machines that cannot install it.

An account depends on the program and on the compiler, which JAX's version decides. JAX writes a
TPU's program with no compiler, so one that is unchanged is known to keep its budgets of memory and
traffic. Nothing is known of one that has changed, and it fails.
"""

import hashlib
import json
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

from .accounts import Case, cases

RECORD = Path(__file__).with_name("fingerprints.json")


def _source(function: Callable[..., Any], *args: Any) -> str:
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), args)
    traced = jax.jit(lambda *args: function(*args)).trace(*shapes)
    source = traced.lower(lowering_platforms=("tpu",)).as_text()
    # The last bits of a table of floats depend on the processor that computed it.
    return re.sub(r'dense<(?:"\w+"|\[[^>]*)>(?= : tensor<[\dx]+(?:complex<)?f)', "table", source)


def fingerprint(case: Case) -> str:
    sources = [_source(*case.build(n)) for n in case.sizes]
    budgets = case.held, case.moved
    return hashlib.sha256(repr((jax.__version__, budgets, sources)).encode()).hexdigest()[:16]


def record(chosen: Iterable[Case], path: Path = RECORD) -> None:
    """Only for cases that have just passed the compiler."""
    known = json.loads(path.read_text("utf-8")) if path.exists() else {}
    known |= {case.name: fingerprint(case) for case in chosen}
    path.write_text(json.dumps(known, indent=2, ensure_ascii=False) + "\n", "utf-8")


def unchanged(chosen: Sequence[Case], path: Path = RECORD) -> bool:
    """Print a table, and say whether every program is the one on record."""
    known = json.loads(path.read_text("utf-8"))
    same = [known.get(case.name) == fingerprint(case) for case in chosen]
    print("\n| tpu, NOT compiled | the program that last passed the compiler |\n| --- | --- |")
    for case, kept in zip(chosen, same, strict=True):
        print(f"| {case.name} | {'yes' if kept else 'NO'} |")
    if not all(same):
        print(
            "\nA program, its budget or JAX has changed, so its account on a TPU is unknown. Run "
            f"`make compile-check` where libtpu installs, and commit tools/{path.name}."
        )
    return bool(same) and all(same)


if __name__ == "__main__":
    jax.default_backend = lambda: "tpu"
    action, *words = sys.argv[1:]
    if action == "record":
        record(cases(words))
    else:
        sys.exit(not unchanged(cases(words)))
