"""The producers and the workers. Each function is the whole life of one process."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from procrastinate import App
from procrastinate.exceptions import ConnectorException

from applications.jobs.connector import CountingConnector
from applications.tally import Tally

TASK = "note"


@dataclass
class Record:
    """What a process did. It is kept outside the database, where no rollback can hide that a job ran."""

    tally: Tally = field(default_factory=Tally)
    deferred: list[int] = field(default_factory=list)
    ran: list[int] = field(default_factory=list)
    died: bool = False


def produce(url: str, seconds: float) -> Record:
    """Defers one job after another. A job that could not be deferred is dropped."""
    record = Record()

    async def defer() -> None:
        async with _app(url, record).open_async() as app:
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline:
                with suppress(ConnectorException):
                    record.deferred.append(await app.tasks[TASK].defer_async())

    asyncio.run(defer())
    return record


def work(url: str, seconds: float | None) -> Record:
    """Runs a worker for so long, or with `None` until it finds the queue empty."""
    record = Record()

    async def serve() -> None:
        async with _app(url, record).open_async() as app:
            try:
                # Cancelling is procrastinate's way to stop a worker in good order.
                async with asyncio.timeout(seconds):
                    await app.run_worker_async(wait=seconds is not None, install_signal_handlers=False)
            except TimeoutError:
                pass
            except ConnectorException:
                record.died = True
            else:
                # A waiting worker returns only when it has lost its heartbeat or its listener.
                record.died = seconds is not None

    asyncio.run(serve())
    return record


def _app(url: str, record: Record) -> Any:
    # The report lists each kind of failure once, where the log would print a traceback for every one.
    logging.disable()
    app = App(connector=CountingConnector(url, record.tally))

    async def note(context: Any) -> None:
        record.ran.append(context.job.id)

    app.task(name=TASK, pass_context=True)(note)
    return app
