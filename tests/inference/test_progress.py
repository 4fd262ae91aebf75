"""Long work shows signs of life on a terminal, and Ctrl-C ends it."""

import os
import select
import signal
import subprocess
import sys

import pytest

pty = pytest.importorskip("pty")
termios = pytest.importorskip("termios")

START = """
import numpy as np, hsgp_jax as hs
rng = np.random.default_rng(0)
x = rng.uniform(size=(20_000, 2))
y = np.sin(90 * x[:, 0]) * np.sin(70 * x[:, 1]) + 0.01 * rng.normal(size=len(x))
"""


def wait_for(text, screen):
    shown = b""
    while text not in shown:
        assert select.select([screen], [], [], 120)[0], f"it hangs after {shown[-300:]}"
        shown += os.read(screen, 4096)


@pytest.mark.slow_cases("map")
@pytest.mark.parametrize(
    "call, sign",
    [
        ("hs.fit(hs.Matern12(rho=(1, 1)), x, y)", b"Fitting: "),
        ("hs.fit(hs.Matern32(), x[:30, 0], y[:30], method=hs.NUTS(draws=10**8))", b"NUTS"),
    ],
    ids=["map", "nuts"],
)
def test_progress_is_shown_and_an_interrupt_ends_the_work(call, sign):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    # A shell's background jobs inherit an ignored SIGINT.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    process = subprocess.Popen([sys.executable, "-c", listen + START + call], stderr=terminal)
    os.close(terminal)
    try:
        wait_for(sign, screen)
        process.send_signal(signal.SIGINT)
        wait_for(b"KeyboardInterrupt", screen)
        assert process.wait(60) == -signal.SIGINT
    finally:
        process.kill()
        os.close(screen)
