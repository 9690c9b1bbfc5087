"""firebird-driver, which runs on the server's own client library: port, database, user, password."""

import sys
import threading

import suite
from firebird import driver
from firebird.driver.types import CancelType

port, database, user, password = sys.argv[1:]


def connect() -> driver.Connection:
    return driver.connect(f"127.0.0.1/{port}:{database}", user=user, password=password, charset="UTF8")


def events() -> None:
    with connect() as listener, connect() as poster, listener.event_collector(["ping"]) as collector:
        # The first notice only tells the counts so far, and a post may come before it.
        for _ in range(60):
            poster.execute_immediate("EXECUTE BLOCK AS BEGIN POST_EVENT 'ping'; END")
            poster.commit()
            if collector.wait(1)["ping"] > 0:
                return
    raise AssertionError("no event came")


def cancel() -> None:
    with connect() as connection:
        done = threading.Event()

        def keep_cancelling() -> None:
            while not done.wait(0.2):
                try:
                    connection._att.cancel_operation(CancelType.RAISE)
                except driver.DatabaseError:
                    pass

        cursor = connection.cursor()
        endless = cursor.prepare("EXECUTE BLOCK AS DECLARE n integer; BEGIN WHILE (1 = 1) DO n = 1; END")
        canceller = threading.Thread(target=keep_cancelling)
        canceller.start()
        try:
            cursor.execute(endless)
        except driver.DatabaseError as error:
            assert "cancelled" in str(error), error
        finally:
            done.set()
            canceller.join()
        assert suite.value(connection, "SELECT count(*) FROM doctor") == 2


def two_phases() -> None:
    with connect() as first, connect() as second:
        transaction = driver.DistributedTransactionManager([first, second])
        for number, connection in enumerate([first, second]):
            transaction.cursor(connection).execute("INSERT INTO sample (id) VALUES (?)", (1000 + number,))
        transaction.prepare()
        transaction.commit()
        transaction.close()
        assert suite.value(first, "SELECT count(*) FROM sample WHERE id >= 1000") == 2


def positioned_write() -> None:
    """A replay must not move the delete to the row that the cursor reached later."""
    with connect() as loser, connect() as rival:
        for key in (2001, 2002, 2003):
            rival.execute_immediate(f"INSERT INTO sample (id) VALUES ({key})")
        rival.commit()
        cursor = loser.cursor()
        cursor.execute("SELECT id FROM sample WHERE id IN (2001, 2002) FOR UPDATE")
        cursor.set_cursor_name("C")
        cursor.fetchone()
        loser.execute_immediate("DELETE FROM sample WHERE CURRENT OF c")
        (spared,) = cursor.fetchone()
        rival.execute_immediate("UPDATE sample SET id = id WHERE id = 2003")
        rival.commit()
        try:
            loser.execute_immediate("UPDATE sample SET id = id WHERE id = 2003")
        except driver.DatabaseError as error:
            assert error.sqlstate == "40001", error
        assert suite.value(loser, f"SELECT count(*) FROM sample WHERE id = {spared}") == 1
        loser.rollback()


suite.exercise(connect, driver.DatabaseError)
events()
cancel()
two_phases()
positioned_write()
with driver.connect_server(f"127.0.0.1/{port}", user=user, password=password) as server:
    assert server.info.engine_version >= 3
print(suite.skew(connect, driver.DatabaseError, lambda error: error.sqlstate == "40001"))
