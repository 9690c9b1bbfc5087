"""A load derived from TPC-C. It is scaled down and not audited, so its figures are not TPC results."""

from applications.bench.tpcc import conditions, scale, tables, transactions
from applications.bench.workload import Tables, Workload

WORKLOAD = Workload(
    name="tpcc",
    title="TPC-C",
    clients=scale.WAREHOUSES * scale.DISTRICTS,
    tables=Tables(tables.SCHEMA + tables.ROWS),
    scripts=transactions.MIX,
    invariants=conditions.CONDITIONS,
)
