"""Takes an application through its migrations, and then through each of its loads in each set-up."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Protocol

from applications import proxy
from applications.postgres import Server
from applications.tally import Outcome


class Setup(Enum):
    READ_COMMITTED = "direct READ COMMITTED"
    SERIALIZABLE = "direct SERIALIZABLE"
    UNSKEW = "unskew"


class Application(Protocol):
    """An application learns of its set-up only by the URL, and leaves no connection open between calls."""

    name: str
    loads: Sequence[str]

    def install(self, url: str) -> None:
        """Migrates an empty database, and adds the rows that the loads start from."""

    def warm_up(self, url: str) -> None:
        """Does what is slow only the first time, on a copy that is then thrown away."""

    def run(self, load: str, url: str, direct_url: str, seconds: float) -> Outcome:
        """Runs a load at `url`. The invariants are read at `direct_url`, so that the proxy is not its own witness."""


@dataclass(frozen=True)
class Row:
    load: str
    setup: Setup
    outcome: Outcome


@dataclass(frozen=True)
class Comparison:
    server: Server
    binary: Path
    logs: Path
    setups: Sequence[Setup]
    seconds: float

    def run(self, application: Application) -> Iterator[Row]:
        print(f"{application.name}: migrating through unskew", file=sys.stderr)
        self.server.execute(f"CREATE DATABASE {application.name}")
        with self._reach(application.name, Setup.UNSKEW) as url:
            application.install(url)
        application.warm_up(self.server.url(self._copy(application, "warm_up")))
        for number, load in enumerate(application.loads, start=1):
            for setup in self.setups:
                database = self._copy(application, f"{number}_{setup.name.lower()}")
                print(f"{load}: {setup.value}, in database {database}", file=sys.stderr)
                with self._reach(database, setup) as url:
                    outcome = application.run(load, url, self.server.url(database), self.seconds)
                yield Row(load, setup, outcome)

    def _copy(self, application: Application, suffix: str) -> str:
        """Each run gets a copy of the migrated database, so that all start from the same rows."""
        database = f"{application.name}_{suffix}"
        self.server.execute(f"CREATE DATABASE {database} TEMPLATE {application.name}")
        return database

    def _reach(self, database: str, setup: Setup) -> AbstractContextManager[str]:
        if setup is Setup.UNSKEW:
            return proxy.running(self.binary, self.server, database, self.logs)
        if setup is Setup.SERIALIZABLE:
            self.server.execute(f"ALTER DATABASE {database} SET default_transaction_isolation = serializable")
        return nullcontext(self.server.url(database))
