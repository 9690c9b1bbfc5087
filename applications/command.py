"""What the command lines have in common."""

import argparse
import os
import signal
import sys
from pathlib import Path

from applications import postgres


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def program(text: str) -> Path:
    path = Path(text).resolve()
    if not (path.is_file() and os.access(path, os.X_OK)):
        raise argparse.ArgumentTypeError(f"{text} is not a program")
    return path


def prepare_process() -> None:
    # The user's own settings would redirect the drivers, or take the proxy off its defaults.
    for name in list(os.environ):
        if name.startswith(("PG", "UNSKEW_")) and name != postgres.BIN_VARIABLE:
            del os.environ[name]
    # By default this signal would end the script without stopping its servers.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
