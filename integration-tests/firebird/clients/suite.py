"""What both Python drivers must be able to do, through their common DB-API."""

import datetime
import decimal
from collections.abc import Callable
from typing import Any

Connect = Callable[[], Any]

ROW = (
    -(2**40),
    decimal.Decimal("12.34"),
    1.5,
    "naïve 'text'",
    datetime.date(2020, 2, 29),
    datetime.time(10, 11, 12, 500000),
    datetime.datetime(2020, 2, 29, 10, 11, 12, 100),
    True,
    None,
)


def value(connection: Any, sql: str, *parameters: Any) -> Any:
    cursor = connection.cursor()
    cursor.execute(sql, parameters)
    return cursor.fetchall()[0][0]


def exercise(connect: Connect, error: type[Exception]) -> None:
    connection = connect()
    cursor = connection.cursor()
    cursor.execute(
        """CREATE TABLE sample (id integer PRIMARY KEY, big bigint, amount numeric(9, 2), ratio double precision,
        label varchar(20), on_day date, at_time time, moment timestamp, flag boolean, nothing integer, body blob)"""
    )
    connection.commit()

    insert = "INSERT INTO sample VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL)"
    cursor.executemany(insert, [(number, *ROW) for number in range(700)])
    try:
        cursor.execute(insert, (0, *ROW))
        raise AssertionError("a duplicate key went in")
    except error:
        pass
    connection.savepoint("before")
    cursor.execute("DELETE FROM sample WHERE id >= ?", (100,))
    assert cursor.rowcount == 600
    connection.rollback(savepoint="before")
    connection.commit()

    # A cursor goes on after a retaining commit, over several batches.
    reader = connection.cursor()
    reader.execute("SELECT * FROM sample ORDER BY id")
    assert tuple(reader.fetchone()) == (0, *ROW, None)
    body = bytes(range(256)) * 1000
    cursor.execute("UPDATE sample SET body = ? WHERE id = 0 RETURNING id", (body,))
    assert cursor.fetchone()[0] == 0
    connection.commit(retaining=True)
    cursor.execute("SELECT body FROM sample WHERE id = 0")
    stored = cursor.fetchone()[0]
    assert (stored if isinstance(stored, bytes) else stored.read()) == body
    assert [row[0] for row in reader.fetchall()] == list(range(1, 700))
    connection.commit()
    connection.close()


def skew(connect: Connect, error: type[Exception], is_refusal: Callable[[Any], bool]) -> str:
    doctors = {"Alice": connect(), "Bob": connect()}
    for connection in doctors.values():
        assert value(connection, "SELECT sum(on_call) FROM doctor") == 2
    for name, connection in doctors.items():
        connection.cursor().execute("UPDATE doctor SET on_call = 0 WHERE name = ?", (name,))
    doctors["Alice"].commit()
    try:
        doctors["Bob"].commit()
    except error as refusal:
        assert is_refusal(refusal) and "could not serialize access" in str(refusal), refusal
        doctors["Bob"].rollback()
        assert value(doctors["Bob"], "SELECT sum(on_call) FROM doctor") == 1
        return "refused"
    return "both committed"
