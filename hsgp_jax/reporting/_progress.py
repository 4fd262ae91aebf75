"""Signs of life from work that lasts more than a few seconds.

Work of a known length opens a `progress_bar`. Other work runs within `working`, and calls `report`
from any depth to say how far it has come.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from threading import Event, Thread

from tqdm import tqdm

# Work that ends sooner prints nothing.
_DELAY_SECONDS = 3.0


@dataclass
class _WorkStatus:
    """What the line of `working` shows."""

    stage: str = ""
    steps: int = 0
    # A `progress_bar` takes over the line while it is open.
    bar_is_open: bool = False


_STATUS: ContextVar[_WorkStatus | None] = ContextVar("status", default=None)


def _watched() -> bool:
    """Return whether a person sees standard error: in a notebook, or on a terminal."""
    if "ipykernel" in sys.modules:
        return True
    return bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(total: int, label: str, progress: bool | None) -> Iterator[tqdm]:
    """Open a bar of `total` steps.

    `progress=True` shows it at once, and False never. With None it appears only where a person sees
    it, once the work has lasted a few seconds.
    """
    shown = _watched() if progress is None else progress
    delay = 0 if progress else _DELAY_SECONDS

    status = _STATUS.get() or _WorkStatus()
    status.bar_is_open = True
    try:
        with tqdm(
            total=total, desc=label, delay=delay, disable=not shown, leave=False, position=0
        ) as bar:
            yield bar
    finally:
        status.bar_is_open = False


@contextmanager
def working(label: str) -> Iterator[None]:
    """Show the time spent and what `report` last said, for work whose length is not known.

    A thread draws the line, so that the clock runs on during a compilation or a factorization.
    """
    is_nested = _STATUS.get() is not None
    if is_nested or not _watched():
        yield
        return

    status = _WorkStatus()
    done = Event()
    # Made here, since tqdm's first bar loads a C module. In another thread that deadlocks against
    # threadpoolctl's search of the loaded libraries.
    line = tqdm(
        bar_format="{desc} [{elapsed}]", delay=_DELAY_SECONDS, leave=False, position=0, miniters=0
    )

    # Often enough for a clock of whole seconds.
    refresh_seconds = 0.5

    def draw() -> None:
        while not done.wait(refresh_seconds):
            if status.bar_is_open:
                continue
            stage = status.stage or "starting"
            steps = f", step {status.steps}" if status.steps else ""
            line.desc = f"{label}: {stage}{steps}"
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
    """Begin a `stage` of the work in hand or, without one, count a step of the current stage."""
    status = _STATUS.get()
    if status is None:
        return

    if stage:
        status.stage = stage
        status.steps = 0
    else:
        status.steps += 1
