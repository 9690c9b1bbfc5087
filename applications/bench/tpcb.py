"""pgbench's own TPC-B."""

from applications.bench.workload import Script, Tables, Workload

CLIENTS = 16
# This is also the number of branches, and every transaction updates one of them.
SCALE = 10


def _adds_up(table: str, column: str) -> str:
    return f"SELECT sum({column}) = (SELECT coalesce(sum(delta), 0) FROM pgbench_history) FROM pgbench_{table}"


WORKLOAD = Workload(
    name="tpcb",
    title="TPC-B",
    clients=CLIENTS,
    tables=Tables(pgbench_scale=SCALE),
    scripts=[Script("tpcb-like")],
    invariants={
        "the accounts add up to the history": _adds_up("accounts", "abalance"),
        "the tellers add up to the history": _adds_up("tellers", "tbalance"),
        "the branches add up to the history": _adds_up("branches", "bbalance"),
        "the history has a row for each commit": "SELECT count(*) = %(commits)s FROM pgbench_history",
    },
)
