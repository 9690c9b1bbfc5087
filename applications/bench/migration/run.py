"""Takes the migration through each set-up."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

from applications.bench.migration import clients, schema
from applications.bench.testbed import Testbed
from applications.comparison import Row, Setup
from applications.process import together
from applications.tally import Outcome, Tally

NAME = "migration"


@dataclass(frozen=True)
class Run:
    # Its tally has the steps and the reads together, and its seconds are those that the steps took.
    row: Row
    steps_planned: int
    steps_done: int
    reads_per_second_before: float
    reads_per_second_during: float
    longest_gap_seconds: float

    @property
    def extrapolated(self) -> bool:
        return self.steps_done < self.steps_planned

    @property
    def steps_per_second(self) -> float:
        return self.steps_done / self.row.outcome.seconds


def measure(testbed: Testbed, tables: int, delay: float, limit: float) -> Iterator[Run]:
    steps = list(schema.steps(tables))
    print(f"Migration: creating {tables:,} tables", file=sys.stderr)
    # A copy of so many files takes long, so the runs share a database and each is undone.
    with testbed.database(NAME) as direct_url:
        schema.create(direct_url, tables)
        for setup in Setup:
            print(f"Migration: {setup.value}", file=sys.stderr)
            with testbed.reach(NAME, setup) as url, tempfile.TemporaryDirectory(prefix="unskew-signals-") as directory:
                signals = clients.Signals(Path(directory, "reading"), Path(directory, "migrated"))
                both = [
                    partial(clients.read, url, signals),
                    partial(clients.migrate, url, signals, steps, delay, limit),
                ]
                reader, migrator = together(both, delay + limit)
            tally = Tally.sum([reader.tally, migrator.tally])
            broken = list(_broken(direct_url, steps, reader, migrator))
            row = Row("Migration", setup, Outcome(tally, migrator.end - migrator.start, broken))
            yield _summarise(row, len(steps), reader, migrator)
            schema.undo(direct_url)


def _summarise(row: Row, steps_planned: int, reader: clients.Record, migrator: clients.Record) -> Run:
    before = sum(moment < migrator.start for moment in reader.committed_at)
    during = [moment for moment in reader.committed_at if migrator.start <= moment <= migrator.end]
    return Run(
        row,
        steps_planned,
        steps_done=migrator.tally.commits,
        reads_per_second_before=before / (migrator.start - reader.start),
        reads_per_second_during=len(during) / row.outcome.seconds,
        longest_gap_seconds=max(late - early for early, late in pairwise([migrator.start, *during, migrator.end])),
    )


def _broken(url: str, steps: Sequence[schema.Step], reader: clients.Record, migrator: clients.Record) -> Iterator[str]:
    if migrator.tally.failures:
        yield "a step failed, which ended the migration"
    for step in schema.without_effect(url, steps[: migrator.tally.commits]):
        yield f"no trace of: {step.statement}"
    if reader.end < migrator.end:
        yield "the reader lost its connection"
    if reader.wrong_answers:
        yield f"{reader.wrong_answers} reads gave a wrong answer"
