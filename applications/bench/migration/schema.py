"""The tables that exist beforehand, and the steps that add to them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import psycopg

NEW_TABLES = 50
SETTINGS = 1_000
# A transaction keeps a lock on everything that it creates, and the server has room for only some thousands.
TABLES_PER_TRANSACTION = 100
# No step touches this table, so whatever its reader loses is the price of a migration elsewhere.
READ = "SELECT value FROM setting WHERE id = %s"


@dataclass(frozen=True)
class Step:
    statement: str
    # This query finds a row once the statement has taken effect.
    evidence: str


def create(url: str, tables: int) -> None:
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("CREATE TABLE setting (id int PRIMARY KEY, value int NOT NULL)")
        connection.execute(f"INSERT INTO setting SELECT id, id FROM generate_series(1, {SETTINGS}) id")
        for first in range(0, tables, TABLES_PER_TRANSACTION):
            numbers = range(first, min(first + TABLES_PER_TRANSACTION, tables))
            connection.execute(";".join(f"CREATE TABLE old_{n} (id bigint PRIMARY KEY, amount int)" for n in numbers))
        # Otherwise autovacuum would work through the grown catalog during one of the runs.
        connection.execute("VACUUM ANALYZE")


def steps(tables: int) -> Iterator[Step]:
    for number in range(NEW_TABLES):
        table = f"new_{number}"
        yield Step(f"CREATE TABLE {table} (id bigint PRIMARY KEY)", f"SELECT FROM pg_class WHERE relname = '{table}'")
        yield Step(
            f"ALTER TABLE {table} ADD COLUMN old_id bigint",
            f"SELECT FROM pg_attribute WHERE attrelid = to_regclass('{table}') AND attname = 'old_id'",
        )
        yield Step(
            f"CREATE INDEX {table}_old ON {table} (old_id)", f"SELECT FROM pg_class WHERE relname = '{table}_old'"
        )
        yield Step(
            f"ALTER TABLE {table} ADD FOREIGN KEY (old_id) REFERENCES old_{number % tables}",
            f"SELECT FROM pg_constraint WHERE conrelid = to_regclass('{table}') AND contype = 'f'",
        )


def without_effect(url: str, taken: Sequence[Step]) -> list[Step]:
    with psycopg.connect(url, autocommit=True) as connection:
        return [step for step in taken if connection.execute(step.evidence).rowcount == 0]


def undo(url: str) -> None:
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(f"DROP TABLE IF EXISTS {', '.join(f'new_{number}' for number in range(NEW_TABLES))}")
