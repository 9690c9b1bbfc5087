"""Procrastinate's own connector, with a count of its transactions."""

from collections.abc import Awaitable
from typing import Any, TypeVar

from procrastinate import PsycopgConnector
from procrastinate.exceptions import ConnectorException

from applications.tally import Failure, Tally

T = TypeVar("T")


# The linters run without procrastinate, so mypy cannot see the base class.
class CountingConnector(PsycopgConnector):  # type: ignore[misc]
    """Each of these methods takes a connection from the pool, runs one query and commits."""

    def __init__(self, url: str, tally: Tally) -> None:
        super().__init__(conninfo=url)
        self._tally = tally

    async def execute_query_async(self, query: str, **arguments: Any) -> Any:
        return await self._count(query, super().execute_query_async(query, **arguments))

    async def execute_query_one_async(self, query: str, **arguments: Any) -> Any:
        return await self._count(query, super().execute_query_one_async(query, **arguments))

    async def execute_query_all_async(self, query: str, **arguments: Any) -> Any:
        return await self._count(query, super().execute_query_all_async(query, **arguments))

    async def _count(self, query: str, transaction: Awaitable[T]) -> T:
        try:
            result = await transaction
        except ConnectorException as error:
            self._tally.failures[Failure.of(query, error)] += 1
            raise
        self._tally.commits += 1
        return result
