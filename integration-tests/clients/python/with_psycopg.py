"""psycopg 3: text and binary, pipelines, server-side cursors and COPY."""

import psycopg
from psycopg.types.json import Jsonb
from samples import COLUMNS, COUNT, VALUES

with psycopg.connect(autocommit=True) as conn:
    for id, style in enumerate(["%t", "%b"]):
        marks = ", ".join([style] * 11)
        conn.execute(f"INSERT INTO sample VALUES ({marks})", (id, *VALUES, Jsonb({"a": [1]})))
        row = conn.execute(f"SELECT {COLUMNS}, document FROM sample WHERE id = %s", [id], binary=bool(id)).fetchone()
        assert row == (*VALUES, {"a": [1]}), row

    for n in range(8):
        cursor = conn.execute("UPDATE sample SET amount = %s WHERE id < %s", [n, n], prepare=True)
        assert (cursor.rowcount, cursor.description) == (min(n, 2), None)

    cursor = conn.cursor()
    cursor.executemany("INSERT INTO sample (id) VALUES (%s)", [[n] for n in range(10, 510)])
    assert cursor.rowcount == 500
    try:
        cursor.executemany("INSERT INTO sample (id) VALUES (%s)", [[600], [10], [601]])
        raise AssertionError("a duplicate key went in")
    except psycopg.errors.UniqueViolation:
        pass

    with conn.pipeline(), conn.transaction():
        deleted = conn.execute("DELETE FROM sample WHERE id = %s RETURNING id", [10])
        with conn.transaction(force_rollback=True):
            conn.execute("DELETE FROM sample")
        assert deleted.fetchall() == [(10,)]

    with cursor.copy("COPY sample (id, word) FROM STDIN") as copy:
        for n in range(1000, 3000):
            copy.write_row((n, "tab\tbed"))
    with cursor.copy("COPY (SELECT word FROM sample WHERE id >= 1000) TO STDOUT") as copy:
        assert list(copy.rows()) == [("tab\tbed",)] * 2000

    with conn.transaction(), conn.cursor("named") as named:
        assert sum(1 for _ in named.execute("SELECT id FROM sample")) == 2501

with psycopg.connect() as alice, psycopg.connect() as bob:
    for name, conn in [("Alice", alice), ("Bob", bob)]:
        assert conn.execute(COUNT).fetchone() == (2,)
        conn.execute("UPDATE doctor SET on_call = false WHERE name = %s", [name])
    alice.commit()
    try:
        bob.commit()
        print("both committed")
    except psycopg.errors.SerializationFailure as error:
        assert bob.execute(COUNT).fetchone() == (1,)
        print("refused with", error.sqlstate)
