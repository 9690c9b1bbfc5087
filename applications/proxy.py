"""The proxy, with its default settings, in front of one database."""

import http.client
import os
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from applications import process
from applications.postgres import LOOPBACK, Server


@contextmanager
def running(binary: Path, server: Server, database: str, logs: Path, *, log_conflicts: bool = True) -> Iterator[str]:
    """Yields the URL for clients. The log, the conflicts and the last metrics go to `logs`, named by the database."""
    log, conflicts = logs / f"{database}.log", logs / f"{database}.conflicts.jsonl"
    # The proxy appends, and the conflicts of an earlier run would be taken for this one's.
    conflicts.unlink(missing_ok=True)
    flags = ["--listen", f"{LOOPBACK}:0", "--metrics", f"{LOOPBACK}:0"]
    if log_conflicts:
        flags += ["--conflict-log", str(conflicts)]
    # The URL goes by the environment to keep its password out of the process list.
    environment = os.environ | {"UNSKEW_BACKEND": server.url(database), "NO_COLOR": "1"}
    with process.server([binary, "run", *flags], log, env=environment) as child:
        listen = process.wait_for(lambda: _logged_port(log, "listen"), child, log)
        metrics = process.wait_for(lambda: _logged_port(log, "metrics"), child, log)
        process.wait_for(lambda: _get(metrics, "/readyz"), child, log)
        yield server.url(database, listen)
        if child.poll() is not None:
            raise process.RunError(f"the proxy ended during the run; {log.name} says:\n{log.read_text()}")
        (logs / f"{database}.metrics").write_text(_get(metrics, "/metrics") or "")


def _logged_port(log: Path, field: str) -> int | None:
    found = re.search(rf" {field}={re.escape(LOOPBACK)}:(\d+)\s", log.read_text())
    return int(found[1]) if found else None


def _get(port: int, path: str) -> str | None:
    with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=process.PATIENCE_SECONDS)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.read().decode() if response.status == http.HTTPStatus.OK else None
