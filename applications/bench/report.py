"""The figures as Markdown."""

from collections.abc import Iterator, Sequence

from applications import markdown, report
from applications.bench.migration.run import Run
from applications.comparison import Row, Setup

DISCLAIMER = "TPC-B and TPC-C here are loads derived from those specifications. They are not audited TPC results."


def throughput(rows: Sequence[Row], seconds: int) -> Iterator[str]:
    rates = {(row.load, row.setup): row.outcome.tally.commits / row.outcome.seconds for row in rows}
    heading = ("Load", "Set-up", "Commits/s", "To READ COMMITTED", "To SERIALIZABLE", "Failed", "Invariants")
    lines = [
        (
            row.load,
            row.setup.value,
            f"{rates[row.load, row.setup]:,.0f}",
            _ratio(rates[row.load, row.setup], rates[row.load, Setup.READ_COMMITTED]),
            _ratio(rates[row.load, row.setup], rates[row.load, Setup.SERIALIZABLE]),
            *_verdict(row),
        )
        for row in rows
    ]
    yield f"### Transactions, {seconds} s a run"
    yield markdown.table(heading, "<<>>>><", lines)
    if any(row.load.startswith("TPC") for row in rows):
        yield DISCLAIMER


def migration(runs: Sequence[Run], tables: int) -> Iterator[str]:
    direct = next(run for run in runs if run.row.setup is Setup.READ_COMMITTED)
    heading = (
        *("Set-up", "Seconds", "To READ COMMITTED", "Steps/s"),
        *("Reads/s before", "Reads/s during", "During to before", "Longest gap, ms", "Failed", "Invariants"),
    )
    lines = [
        (
            run.row.setup.value,
            _ratio(run.steps_planned, run.steps_per_second) + (" (extrapolated)" if run.extrapolated else ""),
            _ratio(direct.steps_per_second, run.steps_per_second),
            f"{run.steps_per_second:,.1f}",
            f"{run.reads_per_second_before:,.0f}",
            f"{run.reads_per_second_during:,.0f}",
            _ratio(run.reads_per_second_during, run.reads_per_second_before),
            f"{run.longest_gap_seconds * 1000:,.1f}",
            *_verdict(run.row),
        )
        for run in runs
    ]
    yield f"### A migration of {direct.steps_planned} steps among {tables:,} tables"
    yield markdown.table(heading, "<>>>>>>>><", lines)
    for run in runs:
        if run.extrapolated:
            yield (
                f"The run of {run.row.setup.value} stopped after {run.steps_done} steps and "
                f"{run.row.outcome.seconds:.1f} s. Its time is extrapolated from those."
            )


def details(rows: Sequence[Row]) -> Iterator[str]:
    if notes := "\n".join(report.details(rows)).strip():
        yield "### Broken invariants and failures"
        yield f"```text\n{notes}\n```"


def faults(rows: Sequence[Row]) -> list[str]:
    """READ COMMITTED promises no invariant, and some loads are there to show that."""
    return [
        f"{row.load}, {row.setup.value}: {broken}"
        for row in rows
        if row.setup is not Setup.READ_COMMITTED
        for broken in row.outcome.broken_invariants
    ]


def _verdict(row: Row) -> tuple[str, str]:
    return f"{row.outcome.tally.failed_share:.2%}", "broken" if row.outcome.broken_invariants else "hold"


def _ratio(numerator: float, denominator: float) -> str:
    return f"{numerator / denominator:,.2f}" if denominator else "-"
