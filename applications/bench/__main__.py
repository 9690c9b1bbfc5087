"""The command line: python3 -m applications.bench --unskew BINARY."""

import argparse
import sys
import tempfile
from pathlib import Path

import psycopg

from applications import postgres
from applications.bench import patterns, report, throughput, tpcb, tpcc
from applications.bench.migration import run as migration
from applications.bench.pgbench import Pgbench
from applications.bench.testbed import Testbed
from applications.command import positive, prepare_process, program
from applications.comparison import Row
from applications.process import RunError

OUTPUT_FILE = "applications.md"
WORKLOADS = (tpcb.WORKLOAD, tpcc.WORKLOAD, *patterns.WORKLOADS)
# Each name that --only takes, and the parts that it stands for.
CHOICES = {
    **{workload.name: {workload.name} for workload in WORKLOADS},
    "patterns": {workload.name for workload in patterns.WORKLOADS},
    migration.NAME: {migration.NAME},
}


def parts(text: str) -> set[str]:
    try:
        return {part for name in text.split(",") for part in CHOICES[name]}
    except KeyError as unknown:
        raise argparse.ArgumentTypeError(f"{unknown} is none of {', '.join(CHOICES)}") from None


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python3 -m applications.bench",
        description="Run TPC-B, TPC-C, application patterns and a migration, directly and through unskew.",
    )
    add, default = parser.add_argument, "(default: %(default)s)"
    add("--unskew", type=program, required=True, metavar="BINARY", help="the proxy to run")
    add("--only", type=parts, default=",".join(CHOICES), metavar="NAME,...", help=f"some of {', '.join(CHOICES)}")
    add("--seconds", type=positive, default=5, metavar="N", help=f"the length of each run {default}")
    add("--tables", type=positive, default=10_000, metavar="N", help=f"tables before the migration {default}")
    add("--migration-limit", type=positive, default=20, metavar="N", help=f"seconds until it is stopped {default}")
    add("--output", type=Path, metavar="DIR", help=f"also write the figures to {OUTPUT_FILE} here")
    add("--logs", type=Path, metavar="DIR", help="keep the servers' logs, the conflicts and the metrics here")
    return parser.parse_args()


def measure(options: argparse.Namespace, logs: Path) -> tuple[list[Row], list[migration.Run]]:
    rows: list[Row] = []
    runs: list[migration.Run] = []
    with postgres.running(logs / "postgres.log") as server:
        # Writing the conflicts down takes time, so the proxy does it only if they are to be kept.
        testbed = Testbed(server, options.unskew, logs, log_conflicts=options.logs is not None)
        if workloads := [workload for workload in WORKLOADS if workload.name in options.only]:
            pgbench = Pgbench.find()
            for workload in workloads:
                rows += throughput.measure(testbed, pgbench, workload, options.seconds)
        if migration.NAME in options.only:
            runs += migration.measure(testbed, options.tables, options.seconds, options.migration_limit)
    return rows, runs


def main() -> int:
    options = parse_options()
    prepare_process()
    try:
        for directory in filter(None, [options.logs, options.output]):
            directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="unskew-bench-") as scratch:
            rows, runs = measure(options, options.logs or Path(scratch))
    except (RunError, OSError, psycopg.Error) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    every_row = [*rows, *(run.row for run in runs)]
    blocks = [
        *(report.throughput(rows, options.seconds) if rows else ()),
        *(report.migration(runs, options.tables) if runs else ()),
        *report.details(every_row),
    ]
    page = "\n\n".join(blocks)
    print(page)
    if options.output:
        (options.output / OUTPUT_FILE).write_text(f"{page}\n")
    faults = report.faults(every_row)
    for fault in faults:
        print(f"FAILED: {fault}", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
