"""The table of figures, and the verdict on unskew."""

import textwrap
from collections.abc import Iterator, Sequence

from applications import markdown
from applications.comparison import Row, Setup

FAILED_SHARE_LIMIT = 0.005
# An ORM lists every column, so the middle of a long statement is cut. Its table and condition are at the ends.
STATEMENT_END_CHARS = 150


def table(rows: Sequence[Row]) -> str:
    """The figures as Markdown, as the manual has them."""
    heading = ("Load", "Set-up", "Transactions", "Failed", "Commits per second", "Invariants")
    return markdown.table(heading, "<<>>><", map(_cells, rows))


def details(rows: Sequence[Row]) -> Iterator[str]:
    """Each broken invariant, and each kind of failure but the many that are expected of SERIALIZABLE."""
    for row in rows:
        notes = list(row.outcome.broken_invariants)
        if row.setup is not Setup.SERIALIZABLE:
            for failure, count in row.outcome.tally.failures.most_common():
                notes.append(f"{count} x {failure.error}\n    in {_shorten(failure.where)}")
        if notes:
            yield f"\n{row.load}, {row.setup.value}:"
            yield from (textwrap.indent(note, "  ") for note in notes)


def faults(rows: Sequence[Row]) -> list[str]:
    """The direct runs are there for comparison, so only unskew's are judged."""
    found = []
    for row in rows:
        if row.setup is Setup.UNSKEW:
            share = row.outcome.tally.failed_share
            if share >= FAILED_SHARE_LIMIT:
                found.append(f"{row.load}: {share:.2%} failed, and the limit is {FAILED_SHARE_LIMIT:.1%}")
            found += [f"{row.load}: {broken}" for broken in row.outcome.broken_invariants]
    return found


def _cells(row: Row) -> tuple[str, ...]:
    tally = row.outcome.tally
    return (
        row.load,
        row.setup.value,
        f"{tally.transactions:,}",
        f"{tally.failed_share:.2%}",
        f"{tally.commits / row.outcome.seconds:,.0f}",
        "broken" if row.outcome.broken_invariants else "hold",
    )


def _shorten(statement: str) -> str:
    if len(statement) <= 2 * STATEMENT_END_CHARS:
        return statement
    return f"{statement[:STATEMENT_END_CHARS]} ... {statement[-STATEMENT_END_CHARS:]}"
