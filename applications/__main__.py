"""The command line: python3 -m applications --unskew BINARY."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from applications import postgres, report
from applications.command import positive, prepare_process, program
from applications.comparison import Application, Comparison, Row, Setup
from applications.jobs.application import Jobs
from applications.process import RunError
from applications.shop.application import Shop


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python3 -m applications", description="Run django-oscar and procrastinate directly and through unskew."
    )
    add = parser.add_argument
    add("--unskew", type=program, required=True, metavar="BINARY", help="the proxy to run")
    add("--seconds", type=positive, default=10, metavar="N", help="the length of each run (default: %(default)s)")
    add("--shoppers", type=positive, default=8, metavar="N", help="shoppers at once (default: %(default)s)")
    add("--workers", type=positive, default=4, metavar="N", help="workers at once (default: %(default)s)")
    add("--only", choices=(Shop.name, Jobs.name), help="run one application")
    add("--proxy-only", action="store_true", help="leave out the direct runs")
    add("--logs", type=Path, metavar="DIR", help="keep the servers' logs, the conflicts and the metrics here")
    return parser.parse_args()


def applications(options: argparse.Namespace, scratch: Path) -> Iterator[Application]:
    if options.only in (None, Shop.name):
        yield Shop(options.shoppers, scratch / "media")
    if options.only in (None, Jobs.name):
        yield Jobs(options.workers)


def measure(options: argparse.Namespace, scratch: Path) -> list[Row]:
    logs = options.logs or scratch
    logs.mkdir(parents=True, exist_ok=True)
    setups = [Setup.UNSKEW] if options.proxy_only else list(Setup)
    with postgres.running(logs / "postgres.log") as server:
        comparison = Comparison(server, options.unskew, logs, setups, options.seconds)
        return [row for application in applications(options, scratch) for row in comparison.run(application)]


def main() -> int:
    options = parse_options()
    prepare_process()
    try:
        with tempfile.TemporaryDirectory(prefix="unskew-applications-") as scratch:
            rows = measure(options, Path(scratch))
    except RunError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print(report.table(rows), *report.details(rows), sep="\n")
    faults = report.faults(rows)
    for fault in faults:
        print(f"FAILED: {fault}", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
