"""Takes a workload through each set-up, and checks its invariants."""

import sys
from collections.abc import Iterator
from dataclasses import replace

import psycopg

from applications.bench.pgbench import Pgbench
from applications.bench.testbed import Testbed
from applications.bench.workload import Tables, Workload
from applications.comparison import Row, Setup


def measure(testbed: Testbed, pgbench: Pgbench, workload: Workload, seconds: int) -> Iterator[Row]:
    with testbed.database(workload.name) as template_url:
        _fill(template_url, workload.tables, pgbench)
        for setup in Setup:
            print(f"{workload.title}: {setup.value}", file=sys.stderr)
            # Each run gets a copy, so that all start from the same rows.
            database = f"{workload.name}-{setup.name.lower()}"
            with testbed.database(database, template=workload.name) as direct_url:
                with testbed.reach(database, setup) as url:
                    outcome = pgbench.run(workload, url, seconds)
                # The invariants are read directly, so that the proxy is not its own witness.
                broken = [*outcome.broken_invariants, *_broken(direct_url, workload, outcome.tally.commits)]
            yield Row(workload.title, setup, replace(outcome, broken_invariants=broken))


def _fill(url: str, tables: Tables, pgbench: Pgbench) -> None:
    if tables.pgbench_scale is not None:
        pgbench.initialize(url, tables.pgbench_scale)
        return
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(tables.sql)
        connection.execute("VACUUM ANALYZE")


def _broken(url: str, workload: Workload, commits: int) -> Iterator[str]:
    # Every invariant holds of a database that nothing has changed.
    if commits == 0:
        yield "nothing committed"
    with psycopg.connect(url) as connection:
        for rule, query in workload.invariants.items():
            (holds,) = connection.execute(query, {"commits": commits}).fetchone()
            if not holds:
                yield f"not true: {rule}"
