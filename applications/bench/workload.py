"""What describes a load that pgbench drives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Script:
    """One kind of transaction. Without a text, `name` is that of a script built into pgbench."""

    name: str
    text: str | None = None
    weight: int = 1


@dataclass(frozen=True)
class Tables:
    """The rows that a load starts from: pgbench's own at some scale, or what `sql` makes."""

    sql: str = ""
    pgbench_scale: int | None = None


@dataclass(frozen=True)
class Workload:
    # This names the load on the command line, and its databases and logs.
    name: str
    title: str
    clients: int
    tables: Tables
    scripts: Sequence[Script]
    # Each rule has a query that is true if it holds. `%(commits)s` is the number of commits that the clients saw.
    invariants: Mapping[str, str]
    # Each client starts with these, and keeps its own values from one transaction to the next.
    variables: Mapping[str, int] = field(default_factory=dict)
