"""Markdown tables that also line up in a terminal."""

from collections.abc import Iterable, Sequence


def table(heading: Sequence[str], alignments: str, rows: Iterable[Sequence[str]]) -> str:
    """`alignments` has a `<` or a `>` for each column."""
    lines = [heading, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rule = tuple("-" * (width - 1) + (":" if to == ">" else "-") for to, width in zip(alignments, widths, strict=True))
    lines.insert(1, rule)
    layout = " | ".join(f"{{:{to}{width}}}" for to, width in zip(alignments, widths, strict=True))
    return "\n".join(f"| {layout.format(*line)} |" for line in lines)
