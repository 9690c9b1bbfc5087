"""The server, and the three ways to reach a database on it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from applications import proxy
from applications.comparison import Setup
from applications.postgres import Server

# At the default of a second, a few deadlocks would decide a short run.
DEADLOCK_TIMEOUT = "20ms"


@dataclass(frozen=True)
class Testbed:
    server: Server
    binary: Path
    logs: Path
    log_conflicts: bool

    @contextmanager
    def database(self, name: str, template: str = "template0") -> Iterator[str]:
        """Yields the direct URL of a new database. It is dropped afterwards, so that no later run pays to vacuum it."""
        self.server.execute(f'CREATE DATABASE "{name}" TEMPLATE "{template}"')
        self.server.execute(f"ALTER DATABASE \"{name}\" SET deadlock_timeout = '{DEADLOCK_TIMEOUT}'")
        yield self.server.url(name)
        self.server.execute(f'DROP DATABASE "{name}" WITH (FORCE)')

    def reach(self, database: str, setup: Setup) -> AbstractContextManager[str]:
        """Yields the URL for clients."""
        level = "serializable" if setup is Setup.SERIALIZABLE else "read committed"
        self.server.execute(f"ALTER DATABASE \"{database}\" SET default_transaction_isolation = '{level}'")
        # Otherwise the pages that loading left dirty would be written during the run.
        self.server.execute("CHECKPOINT")
        if setup is Setup.UNSKEW:
            return proxy.running(self.binary, self.server, database, self.logs, log_conflicts=self.log_conflicts)
        return nullcontext(self.server.url(database))
