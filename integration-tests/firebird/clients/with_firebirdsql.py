"""firebirdsql, which speaks the protocol itself: port, database, user, password."""

import sys
from typing import Any

import firebirdsql
import suite

port, database, user, password = sys.argv[1:]


def connect(**options: Any) -> firebirdsql.Connection:
    options = {"user": user, "password": password, "charset": "UTF8", **options}
    return firebirdsql.connect(host="127.0.0.1", port=int(port), database=database, **options)


def refusal(**options: Any) -> str:
    try:
        connect(**options)
    except firebirdsql.Error as error:
        return str(error)
    raise AssertionError(f"a login with {options} succeeded")


suite.exercise(connect, firebirdsql.Error)
for plugin in ["Srp", "Srp256"]:
    connect(auth_plugin_name=plugin).close()
assert "password" in refusal(password="wrong")
assert "encrypt" in refusal(wire_crypt=False).lower()

automatic = connect()
automatic.set_autocommit(True)
automatic.cursor().execute("INSERT INTO sample (id) VALUES (1000)")
assert suite.value(connect(), "SELECT count(*) FROM sample WHERE id = 1000") == 1
automatic.close()

# The keys of a written row are learnt even if the connection's character set has no letters for them.
wide = connect()
wide.cursor().execute("CREATE TABLE town (id integer PRIMARY KEY, name varchar(9) UNIQUE, n integer)")
wide.commit()
wide.cursor().execute("INSERT INTO town VALUES (1, 'Αθήνα', 0)")
wide.commit()
narrow = connect(charset="WIN1252")
narrow.cursor().execute("UPDATE town SET n = 1 WHERE id = 1")
narrow.commit()
assert suite.value(wide, "SELECT n FROM town") == 1

print(suite.skew(connect, firebirdsql.Error, lambda error: 335544451 in error.gds_codes))
