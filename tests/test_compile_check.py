"""The guards and the budgets of `make compile-check`. No compiler is loaded here."""

import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tools import accounts, compile_check, compilers

HEADER = "Iface\tDestination\tGateway\n"


@pytest.mark.parametrize(
    ("route", "ipv6", "skipped", "allowed"),
    [
        ("", "00 00 lo\n", "1", True),
        ("", "", "", False),
        ("eth0\t0\t0\n", "", "1", False),
        ("", "00 00 eth0\n", "1", False),
    ],
)
def test_no_compiler_loads_near_a_network(route, ipv6, skipped, allowed, tmp_path, monkeypatch):
    (tmp_path / "route").write_text(HEADER + route)
    (tmp_path / "ipv6_route").write_text(ipv6)
    monkeypatch.setenv("TPU_SKIP_MDS_QUERY", skipped)
    if allowed:
        assert compile_check.require_isolation(tmp_path) is None
    else:
        with pytest.raises(SystemExit, match="needs no network"):
            compile_check.require_isolation(tmp_path)


def test_it_refuses_to_run_without_unshare(monkeypatch):
    monkeypatch.setattr(
        subprocess, "run", lambda command, **_: subprocess.CompletedProcess(command, 1)
    )
    with pytest.raises(SystemExit, match="both failed"):
        compile_check.main()


def test_each_budget_can_fail():
    case = accounts.cases()[0]
    within = 30 * case.rows + 2**28
    sound = compilers.Account(1.0, within, 60, 0.0, False, "tensor<3xf32>", set())
    assert not list(accounts.faults(case, "cuda", sound, 200))
    # A TPU has smaller chunks, and so more of them.
    on_tpu = list(accounts.faults(case, "tpu", sound._replace(turns=1000), 200))
    assert len(on_tpu) == 1 and "MB held" in on_tpu[0]
    poor = compilers.Account(11.0, 2 * within, 70, 0.0, True, "callback tensor<3xf64>", set())
    assert len(list(accounts.faults(case, "cuda", poor, 300))) == 7


def in_float64(x):
    with jax.enable_x64(True):
        return jnp.sin(x.astype(jnp.float64)).astype(x.dtype)


@pytest.mark.parametrize(
    ("on_tpu", "fault"),
    [
        (lambda x: x.at[3].add(1), ""),
        (lambda x: x.at[x.astype(jnp.int32)].add(1), "a scatter"),
        (lambda x: jax.pure_callback(np.sin, jax.typeof(x), x), "a host callback"),
        (in_float64, "float64"),
    ],
)
def test_without_a_compiler_the_text_for_a_tpu_is_checked(on_tpu, fault, capsys):
    def program(x):
        return jax.lax.platform_dependent(x, tpu=on_tpu, default=jnp.sin)

    case = accounts.Case("wave", 100, lambda n: (program, jnp.zeros(n)), 64, 0)
    assert accounts.report_without_compiler([case]) == (not fault)
    printed = capsys.readouterr().out
    assert "Nothing was compiled" in printed and f"| wave | {fault} |" in printed
    assert not accounts.report_without_compiler([])


@pytest.mark.parametrize(
    ("missing", "failing", "steps", "passed"),
    [
        ("", "", ["tpu", "cuda"], True),
        ("", "tpu", ["tpu", "cuda"], False),
        ("tpu", "", ["--lower", "cuda"], True),
        ("tpu", "--lower", ["--lower", "cuda"], False),
        ("tpu", "cuda", ["--lower", "cuda"], False),
        ("cuda", "", [], False),
    ],
)
def test_a_tpu_program_is_compiled_wherever_libtpu_installs(
    missing, failing, steps, passed, monkeypatch
):
    taken = []

    def run(command, **_):
        taken.append(command[-1])
        return subprocess.CompletedProcess(command, int(command[-1] == failing))

    monkeypatch.setattr(subprocess, "run", run)
    monkeypatch.setattr(compile_check, "without_network", list)
    monkeypatch.setattr(compile_check, "install", lambda name: None if name == missing else name)
    with pytest.raises(SystemExit) as stop:
        compile_check.main()
    assert (taken, not stop.value.code) == (steps, passed)
