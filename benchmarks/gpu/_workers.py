"""Run jobs in processes of their own: they compile side by side, and are then timed one at a time.

Compiling takes longer than everything that is timed, and a machine with a GPU has idle cores for
it. A process can also be stopped when its time is up, and gives back the device's memory.
"""

import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax

from .._tools import Absent, Row
from .pretend import pretend

# Each holds about half a gigabyte of the device for CUDA itself.
_MOST_PROCESSES = 14
_READY = "ready"
_DONE = "done"

# Given the rows so far, it checks and times what was compiled, and yields more rows.
Measure = Callable[[Sequence[Row]], Iterable[Row]]


class Job(NamedTuple):
    labels: Row  # the cells that its rows share
    compile: Callable[[], Measure]  # a module's function, or a partial of one
    on_host: bool = False  # whether its JAX is to use the CPU alone
    turn_seconds: float = 45.0  # the longest that it may keep the others waiting, once compiled


class Program(NamedTuple):
    """A compiled function, with the cells that tell its compile time and its memory."""

    call: Callable[..., Any]
    cells: Row

    @classmethod
    def of(cls, function: Callable[..., Any], *args: Any) -> "Program":
        """Only the shapes and dtypes of `args` are read."""
        shapes = jax.eval_shape(lambda *args: args, *args)
        start = time.perf_counter()
        compiled = jax.jit(function).lower(*shapes).compile()
        seconds = time.perf_counter() - start
        memory = compiled.memory_analysis()
        held = memory.argument_size_in_bytes + memory.temp_size_in_bytes
        held += memory.output_size_in_bytes
        return cls(compiled, {"device MB": held / 1e6, "compile s": seconds})


def require_accelerator(quick: bool) -> None:
    if jax.default_backend() == "cpu" and not quick:
        sys.exit("JAX finds no accelerator. With --quick the CPU takes a GPU's branches.")


def _work(job: Job, pipe: Connection) -> None:
    if job.on_host:
        jax.config.update("jax_platforms", "cpu")
    with ExitStack() as stack:
        if jax.default_backend() == "cpu" and not job.on_host:
            stack.enter_context(pretend("gpu"))
        try:
            measure = job.compile()
            pipe.send(_READY)
            for row in measure(pipe.recv()):
                pipe.send(row)
        except Absent as reason:
            pipe.send({"note": f"skipped: {reason}"})
        except Exception as error:
            # One job's failure must not cost the others their figures.
            traceback.print_exc()
            pipe.send(failure(error))
    pipe.send(_DONE)


def failure(error: Exception) -> Row:
    """The cell for an error. A device that is too small for a job is no fault."""
    message = str(error).partition("\n")[0][:100]
    if "out of memory" in message.lower() or "RESOURCE_EXHAUSTED" in message:
        return {"note": "skipped: out of memory"}
    return {"fault": f"{type(error).__name__}: {message}"}


class _Worker:
    def __init__(self, job: Job) -> None:
        context = multiprocessing.get_context("spawn")
        self.job = job
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(job, theirs), daemon=True)
        self._process.start()
        theirs.close()

    def receive(self, deadline: float) -> Any:
        """Its next message; or else a row that says why there is none, after which it is gone."""
        try:
            if self._pipe.poll(max(deadline - time.monotonic(), 0)):
                return self._pipe.recv()
            row = {"note": "stopped: out of time"}
        except (EOFError, ConnectionError):
            row = {"fault": "its process died"}
        self.stop()
        return row

    def take_turn(self, earlier: Sequence[Row], deadline: float) -> Iterator[Row]:
        self._pipe.send(earlier)
        while not self._pipe.closed:
            message = self.receive(deadline)
            if message == _DONE:
                return
            yield message

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()


def run(jobs: Sequence[Job], seconds: float) -> Iterator[Row]:
    """The rows of the jobs, in order, within `seconds`. A job that is left out has a row too."""
    deadline = time.monotonic() + seconds
    at_once = min(max((os.cpu_count() or 1) - 2, 2), _MOST_PROCESSES)
    rows: list[Row] = []
    for start in range(0, len(jobs), at_once):
        for row in _wave(jobs[start : start + at_once], rows, deadline):
            rows.append(row)
            yield row


def _wave(jobs: Sequence[Job], earlier: Sequence[Row], deadline: float) -> Iterator[Row]:
    now = time.monotonic()
    if now >= deadline:
        yield from (job.labels | {"note": "skipped: out of time"} for job in jobs)
        return
    with ExitStack() as stack:
        workers = [_Worker(job) for job in jobs]
        for worker in workers:
            stack.callback(worker.stop)
        # Nothing is timed while anything compiles, and one slow compilation leaves time for that.
        compiled_by = now + 0.75 * (deadline - now)
        states = [worker.receive(compiled_by) for worker in workers]
        for worker, state in zip(workers, states, strict=True):
            turn_ends = min(time.monotonic() + worker.job.turn_seconds, deadline)
            rows = worker.take_turn(earlier, turn_ends) if state == _READY else [state]
            yield from (worker.job.labels | row for row in rows)
            worker.stop()
