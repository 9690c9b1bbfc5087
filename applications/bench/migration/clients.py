"""The client that migrates and the one that reads. They run in two processes, and signal by making files."""

import random
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import psycopg

from applications.bench.migration import schema
from applications.process import PATIENCE_SECONDS, RunError
from applications.tally import Failure, Tally

POLL_SECONDS = 0.01


@dataclass(frozen=True)
class Signals:
    reading: Path
    migrated: Path


@dataclass
class Record:
    """Times are of the monotonic clock, which the processes share."""

    start: float
    end: float = 0
    tally: Tally = field(default_factory=Tally)
    committed_at: list[float] = field(default_factory=list)
    wrong_answers: int = 0

    def commit(self) -> None:
        self.tally.commits += 1
        self.committed_at.append(time.monotonic())


def read(url: str, signals: Signals) -> Record:
    with psycopg.connect(url, autocommit=True) as connection:
        # The first statement may wait for the proxy to load the catalog, which is no part of the rate beforehand.
        connection.execute(schema.READ, [1])
        signals.reading.touch()
        record = Record(time.monotonic())
        while not (signals.migrated.exists() or connection.closed):
            key = random.randint(1, schema.SETTINGS)
            try:
                record.wrong_answers += connection.execute(schema.READ, [key]).fetchall() != [(key,)]
                record.commit()
            except psycopg.Error as error:
                record.tally.failures[Failure.of(schema.READ, error)] += 1
        record.end = time.monotonic()
    return record


def migrate(url: str, signals: Signals, steps: Sequence[schema.Step], delay: float, limit: float) -> Record:
    """Lets the reader run alone for `delay` seconds. Starts no step after `limit` seconds, or after one has failed."""
    try:
        with psycopg.connect(url, autocommit=True) as connection:
            _wait_for(signals.reading)
            time.sleep(delay)
            record = Record(time.monotonic())
            for step in steps:
                try:
                    connection.execute(step.statement)
                    record.commit()
                except psycopg.Error as error:
                    record.tally.failures[Failure.of(step.statement, error)] += 1
                record.end = time.monotonic()
                if record.tally.failures or record.end - record.start >= limit:
                    break
            return record
    finally:
        signals.migrated.touch()


def _wait_for(signal: Path) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not signal.exists():
        if time.monotonic() > deadline:
            raise RunError("the reader did not start")
        time.sleep(POLL_SECONDS)
