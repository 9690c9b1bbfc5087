"""What must be true of the queue after a run."""

from collections import Counter
from collections.abc import Iterator, Sequence

import psycopg

from applications.jobs.clients import Record

LEFT = "SELECT status, count(*) FROM procrastinate_jobs WHERE status <> 'succeeded' GROUP BY status ORDER BY status"


def broken(url: str, records: Sequence[Record]) -> Iterator[str]:
    deferred = Counter(job for record in records for job in record.deferred)
    ran = Counter(job for record in records for job in record.ran)
    if not deferred:
        yield "no job was deferred"
    if missed := deferred - ran:
        yield f"{len(missed)} jobs never ran"
    if extra := ran - deferred:
        yield f"{len(extra)} jobs ran more often than they were deferred"
    # A dead worker fails no more transactions and spares the others its conflicts, which flatters the share that fail.
    if died := sum(record.died for record in records):
        yield f"{died} workers died"
    with psycopg.connect(url) as connection:
        for status, count in connection.execute(LEFT):
            yield f"{count} jobs are left as '{status}'"
