"""The guards and the budgets of `make compile-check`. No compiler is loaded here."""

import subprocess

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
    case = next(accounts.cases())
    sound = compilers.Account(1.0, 60 * case.rows, 0.0, False, "tensor<3xf32>", set())
    assert not list(accounts.faults(case, sound, 200))
    poor = compilers.Account(11.0, 70 * case.rows, 0.0, True, "callback tensor<3xf64>", set())
    assert len(list(accounts.faults(case, poor, 300))) == 6
