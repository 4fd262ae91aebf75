"""What keeps a run of the benchmarks useful where a peer is absent, or a job fails or hangs."""

import json
import sys
import time
from functools import partial

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import _tools
from benchmarks.gpu import _workers, fits, layer
from benchmarks.gpu._series import Answer


def test_rows_are_written_as_they_come_and_an_absent_peer_skips(tmp_path, monkeypatch, capsys):
    (tmp_path / "outdated.py").write_text("raise AttributeError('jax.core has no Effect')")
    monkeypatch.syspath_prepend(tmp_path)

    def example(quick):
        yield {"ms": 1.0}
        assert json.loads((tmp_path / "example.json").read_text())["rows"] == [{"ms": 1.0}]
        _tools.peer("outdated")

    monkeypatch.setitem(command.SUITES, "core", [example])
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--output", str(tmp_path)])
    monkeypatch.setattr(command.jax, "clear_caches", lambda: None)
    monkeypatch.setattr(command.jax.config, "update", lambda *_: None)
    command.main()
    printed = capsys.readouterr().out
    assert "Skipped example: outdated cannot be imported (AttributeError" in printed
    assert "| 1 |" in printed

    monkeypatch.setitem(command.SUITES, "core", [lambda quick: iter([{"fault": "wrong"}])])
    with pytest.raises(SystemExit, match="have a fault"):
        command.main()


@pytest.mark.parametrize("wrong", [1.01, np.nan])
def test_a_wrong_answer_is_not_timed(wrong):
    def method(value):
        return layer._Method("ours", lambda: (_workers.Program(lambda: (1.0, value), {}), ()))

    assert "ms" in layer._check_and_time(method(1.0), (1.0, 1.0))
    assert set(layer._check_and_time(method(wrong), (1.0, 1.0))) == {"error", "fault"}
    reference = Answer(np.ones(3), True, np.full(3, 0.01))
    assert "fault" not in fits._judge(reference, reference, ours=True)
    assert "fault" in fits._judge(Answer(np.full(3, wrong), True), reference, ours=True)
    assert "fault" in fits._judge(Answer(np.ones(3), False), reference, ours=True)


def compile_job(kind):
    def measure(earlier):
        yield {"earlier": len(earlier)}
        if kind == "hangs":
            time.sleep(600)
        if kind == "dies":
            sys.exit(1)

    if kind == "raises":
        raise ValueError("no such size")
    if kind == "lacks a peer":
        _tools.peer("no_such_peer")
    return measure


@pytest.mark.slow
def test_a_job_that_fails_or_hangs_costs_the_others_nothing():
    kinds = ["hangs", "raises", "dies", "lacks a peer", "sound"]
    jobs = [_workers.Job({"job": kind}, partial(compile_job, kind), True, 2.0) for kind in kinds]
    found = [tuple(row.values()) for row in _workers.run(jobs, 300)]
    assert found[:5] == [
        ("hangs", 0),
        ("hangs", "stopped: out of time"),
        ("raises", "ValueError: no such size"),
        ("dies", 3),
        ("dies", "its process died"),
    ]
    assert "skipped: no_such_peer cannot be imported" in found[5][1]
    assert found[6:] == [("sound", 6)]
    assert [row["note"] for row in _workers.run(jobs, 0)] == ["skipped: out of time"] * 5
