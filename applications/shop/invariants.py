"""What must be true of the shop's tables after a run."""

from collections import Counter
from collections.abc import Iterator, Sequence

import psycopg

ORDERED = "SELECT product_id, sum(quantity) FROM order_line GROUP BY product_id"
# Oscar keeps two running counts of each product's ordered units, and a lost update would leave either short.
COUNTS = {
    "the stock allocated": "SELECT product_id, coalesce(num_allocated, 0) FROM partner_stockrecord",
    "the count of purchases": "SELECT product_id, num_purchases FROM analytics_productrecord",
}


def broken(url: str, checkouts: Sequence[int]) -> Iterator[str]:
    """`checkouts` has the basket of each checkout that a shopper saw confirmed."""
    with psycopg.connect(url) as connection:

        def counted(query: str) -> Counter[int]:
            return Counter(dict(connection.execute(query).fetchall()))

        ordered = counted(ORDERED)
        for name, query in COUNTS.items():
            count = counted(query)
            if wrong := (count - ordered) + (ordered - count):
                yield f"{name} differs from the order lines for {len(wrong)} products"
        orders = counted("SELECT basket_id, count(*) FROM order_order GROUP BY basket_id")
    confirmed = Counter(checkouts)
    if not confirmed:
        yield "no checkout was completed"
    if missing := confirmed - orders:
        yield f"{missing.total()} confirmed checkouts have no order"
    if extra := orders - confirmed:
        yield f"{extra.total()} orders have no confirmed checkout"
