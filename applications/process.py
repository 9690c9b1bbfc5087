"""Child processes, none of which outlives its use or is waited for without a limit."""

import multiprocessing
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

# This is far more than any step needs, so that only a hang reaches it.
PATIENCE_SECONDS = 120


class RunError(Exception):
    """The measurement could not be made."""


@contextmanager
def server(command: Sequence[str | Path], log: Path, **how: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Runs a server until the block ends. `how` goes to `subprocess.Popen`."""
    with log.open("wb") as output:
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **how)
    try:
        yield child
    finally:
        # PostgreSQL would answer SIGTERM by waiting for its clients to leave.
        child.send_signal(signal.SIGINT)
        try:
            child.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


def wait_for(ready: Callable[[], T | None], child: subprocess.Popen[bytes], log: Path) -> T:
    """Returns the first answer of `ready` about a server that is starting."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while child.poll() is None and time.monotonic() < deadline:
        if answer := ready():
            return answer
        time.sleep(0.05)
    raise RunError(f"a server did not start; {log.name} says:\n{log.read_text()}")


def together(clients: Sequence[Callable[[], T]], seconds: float) -> list[T]:
    """Runs clients that should take about `seconds`, each in a process, since threads would take turns."""
    # A forked client has the application loaded already, so all of them start at once.
    with multiprocessing.get_context("fork").Pool(len(clients), _leave_signals_to_parent) as pool:
        pending = [pool.apply_async(client) for client in clients]
        deadline = time.monotonic() + seconds + PATIENCE_SECONDS
        try:
            return [result.get(max(0, deadline - time.monotonic())) for result in pending]
        except multiprocessing.TimeoutError:
            raise RunError(f"a client was still waiting {PATIENCE_SECONDS} s after the end of its run") from None


def _leave_signals_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
