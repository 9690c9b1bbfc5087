"""What became of the transactions of a run."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import psycopg


@dataclass(frozen=True)
class Failure:
    """One kind of failure. It leaves out the error's detail and the parameters, so that repeats are equal."""

    where: str
    error: str

    @classmethod
    def of(cls, where: str, error: BaseException) -> "Failure":
        # Both applications wrap the driver's exception, which alone has the SQLSTATE.
        while not isinstance(error, psycopg.Error) and (earlier := error.__cause__ or error.__context__):
            error = earlier
        code = getattr(error, "sqlstate", None) or type(error).__name__
        headline = str(error).partition("\n")[0]
        return cls(" ".join(where.split()), f"{code} {headline}")


@dataclass
class Tally:
    commits: int = 0
    failures: Counter[Failure] = field(default_factory=Counter)

    @classmethod
    def sum(cls, tallies: Iterable["Tally"]) -> "Tally":
        total = cls()
        for tally in tallies:
            total.commits += tally.commits
            total.failures += tally.failures
        return total

    @property
    def transactions(self) -> int:
        return self.commits + self.failures.total()

    @property
    def failed_share(self) -> float:
        return self.failures.total() / max(self.transactions, 1)


@dataclass(frozen=True)
class Outcome:
    tally: Tally
    seconds: float
    broken_invariants: list[str]
