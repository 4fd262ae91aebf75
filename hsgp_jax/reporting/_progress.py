"""Signs of life from work that lasts more than a few seconds."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from threading import Event, Thread

from tqdm import tqdm

# seconds
_DELAY = 3.0
_REFRESH = 0.5


def _watched() -> bool:
    """Whether a person sees standard error: on a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@dataclass
class _Status:
    stage: str = ""
    steps: int = 0
    # While a bar with a total is open, the line is its.
    yielded: bool = False


_STATUS: ContextVar[_Status | None] = ContextVar("status", default=None)


@contextmanager
def progress_bar(total: int, label: str, progress: bool | None) -> Iterator[tqdm]:
    """By default a bar appears only where it is seen, once a run has lasted a few seconds."""
    shown = _watched() if progress is None else progress
    status = _STATUS.get() or _Status()
    delay = 0 if progress else _DELAY
    status.yielded = True
    try:
        with tqdm(
            total=total, desc=label, delay=delay, disable=not shown, leave=False, position=0
        ) as bar:
            yield bar
    finally:
        status.yielded = False


@contextmanager
def working(label: str) -> Iterator[None]:
    """Show the time spent and what `report` last said, for work whose length is not known.

    A thread draws the line, so that the clock runs on during a compilation or a factorization.
    """
    if _STATUS.get() is not None or not _watched():
        yield
        return
    status = _Status()
    done = Event()
    # Made here, since tqdm's first bar loads a C module. In another thread that deadlocks against
    # threadpoolctl's search of the loaded libraries.
    line = tqdm(bar_format="{desc} [{elapsed}]", delay=_DELAY, leave=False, position=0, miniters=0)

    def draw() -> None:
        while not done.wait(_REFRESH):
            if not status.yielded:
                steps = f", step {status.steps}" if status.steps else ""
                line.desc = f"{label}: {status.stage or 'starting'}{steps}"
                line.update(0)

    thread = Thread(target=draw, daemon=True)
    token = _STATUS.set(status)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        line.close()
        _STATUS.reset(token)


def report(stage: str | None = None) -> None:
    """Begin a `stage` of the work in hand, or count one more step of the current one."""
    if (status := _STATUS.get()) is not None:
        status.stage, status.steps = (stage, 0) if stage else (status.stage, status.steps + 1)
