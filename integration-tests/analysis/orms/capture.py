"""Prints the statements that an ORM sends through psycopg, one JSON object a line, with what each must stay within."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

expectation: dict[str, Any] | None = None


@contextlib.contextmanager
def expect(*, catalog_only: bool = False, **keys: str) -> Iterator[None]:
    """Captures statements in which each named table is reached only through single values of the given column."""
    global expectation
    expectation = {"catalog_only": catalog_only, "keys": keys}
    yield
    expectation = None


def record(cursor: Any) -> None:
    sent = cursor._query
    if expectation is not None and sent is not None:
        values = [None if value is None else list(bytes(value)) for value in sent.params or []]
        parameters = list(zip(sent.types or (), map(bool, sent.formats or ()), values))
        print(json.dumps({"sql": sent.query.decode(), "parameters": parameters, **expectation}))
