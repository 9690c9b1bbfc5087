"""Installs the queue and runs its load."""

import math
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import psycopg
from procrastinate.schema import SchemaManager

from applications.jobs import clients, invariants
from applications.process import together
from applications.tally import Outcome, Tally

# A job takes one transaction to defer and two to run, so this many workers about keep up with a producer.
WORKERS_PER_PRODUCER = 2


class Jobs:
    name = "jobs"
    loads: Sequence[str] = ("Jobs, one queue",)

    def __init__(self, workers: int) -> None:
        self._workers = workers

    def install(self, url: str) -> None:
        """Procrastinate ships its migrations as SQL files, to be run in the order of their names."""
        with psycopg.connect(url, autocommit=True) as connection:
            for migration in sorted(Path(SchemaManager.get_migrations_path()).glob("*.sql")):
                connection.execute(migration.read_text())

    def warm_up(self, url: str) -> None:
        """A worker has nothing to prepare."""

    def run(self, load: str, url: str, direct_url: str, seconds: float) -> Outcome:
        producers = [partial(clients.produce, url, seconds)] * math.ceil(self._workers / WORKERS_PER_PRODUCER)
        workers = [partial(clients.work, url, seconds)] * self._workers
        start = time.monotonic()
        records = together(producers + workers, seconds)
        # The producers have stopped, and the workers that are still alive now empty the queue.
        if alive := self._workers - sum(record.died for record in records):
            records += together([partial(clients.work, url, None)] * alive, seconds)
        elapsed = time.monotonic() - start
        tally = Tally.sum(record.tally for record in records)
        return Outcome(tally, elapsed, list(invariants.broken(direct_url, records)))
