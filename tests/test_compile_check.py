"""The guards and the budgets of `make compile-check`. No compiler is loaded here."""

import subprocess

import jax
import jax.numpy as jnp
import pytest

from tools import accounts, compile_check, compilers, fingerprints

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
    sound = compilers.Account(1.0, 60 * case.rows, 0.0, False, "tensor<3xf32>", set())
    assert not list(accounts.faults(case, sound, 200))
    poor = compilers.Account(11.0, 70 * case.rows, 0.0, True, "callback tensor<3xf64>", set())
    assert len(list(accounts.faults(case, poor, 300))) == 6


def test_only_the_program_on_record_passes_without_a_compiler(tmp_path, monkeypatch):
    def case(on_tpu, on_cpu=jnp.sin):
        def program(x):
            return jax.lax.platform_dependent(x, tpu=on_tpu, default=on_cpu)

        return accounts.Case("wave", 100, lambda n: (program, jnp.zeros(n)), 64, 250)

    path, sine = tmp_path / "record.json", case(jnp.sin)
    fingerprints.record([sine], path)
    assert fingerprints.unchanged([case(jnp.sin, jnp.cos)], path)
    for changed in (case(jnp.cos), sine._replace(held=32), sine._replace(name="new")):
        assert not fingerprints.unchanged([sine, changed], path)
    assert not fingerprints.unchanged([], path)
    monkeypatch.setattr(jax, "__version__", "99.0.0")
    assert not fingerprints.unchanged([sine], path)


@pytest.mark.parametrize(
    ("missing", "failing", "steps", "passed"),
    [
        ("", "", ["tpu", "record", "cuda"], True),
        ("", "tpu", ["tpu", "cuda"], False),
        ("tpu", "", ["compare", "cuda"], True),
        ("tpu", "compare", ["compare", "cuda"], False),
        ("tpu", "cuda", ["compare", "cuda"], False),
        ("cuda", "", [], False),
    ],
)
def test_the_record_is_written_only_after_the_compiler_passes(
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
