"""The twelve consistency conditions, in the specification's order."""

from applications.bench.tpcc.scale import DELIVERED_ORDERS


def _same(left: str, right: str) -> str:
    """True if two queries give the same set of rows."""
    return f"SELECT NOT EXISTS ((({left}) EXCEPT ({right})) UNION ALL (({right}) EXCEPT ({left})))"


def _balanced(*terms: str) -> str:
    """True if the amounts cancel out for each key. A term gives rows of a key and an amount."""
    rows = " UNION ALL ".join(terms)
    return f"SELECT NOT EXISTS (SELECT FROM ({rows}) terms (key, amount) GROUP BY key HAVING sum(amount) <> 0)"


_DELIVERED_BY_CUSTOMER = """
    SELECT (o_w_id, o_d_id, o_c_id), -ol_amount
    FROM orders JOIN order_line ON (ol_w_id, ol_d_id, ol_o_id) = (o_w_id, o_d_id, o_id) WHERE ol_delivery_d IS NOT NULL
"""

CONDITIONS = {
    "1, a warehouse's takings are those of its districts": _balanced(
        "SELECT w_id, w_ytd FROM warehouse", "SELECT d_w_id, -d_ytd FROM district"
    ),
    "2, a district's next order number follows its last order, and its last new order if it has any": """
        SELECT bool_and(last_order IS NOT DISTINCT FROM d_next_o_id - 1 AND coalesce(last_new, last_order) = last_order)
        FROM district,
            LATERAL (SELECT max(o_id) AS last_order FROM orders WHERE (o_w_id, o_d_id) = (d_w_id, d_id)) o,
            LATERAL (SELECT max(no_o_id) AS last_new FROM new_order WHERE (no_w_id, no_d_id) = (d_w_id, d_id)) n
    """,
    "3, a district's new orders have no gap": """
        SELECT NOT EXISTS (
            SELECT FROM new_order GROUP BY no_w_id, no_d_id HAVING max(no_o_id) - min(no_o_id) + 1 <> count(*))
    """,
    "4, a district has as many lines as its orders say": _balanced(
        "SELECT (o_w_id, o_d_id), o_ol_cnt FROM orders", "SELECT (ol_w_id, ol_d_id), -1 FROM order_line"
    ),
    "5, the orders without a carrier are the new orders": _same(
        "SELECT o_w_id, o_d_id, o_id FROM orders WHERE o_carrier_id IS NULL",
        "SELECT no_w_id, no_d_id, no_o_id FROM new_order",
    ),
    "6, an order has as many lines as it says": _balanced(
        "SELECT (o_w_id, o_d_id, o_id), o_ol_cnt FROM orders", "SELECT (ol_w_id, ol_d_id, ol_o_id), -1 FROM order_line"
    ),
    "7, a line has a delivery date exactly if its order has a carrier": _same(
        "SELECT o_w_id, o_d_id, o_id, o_carrier_id IS NULL FROM orders",
        "SELECT ol_w_id, ol_d_id, ol_o_id, ol_delivery_d IS NULL FROM order_line",
    ),
    "8, a warehouse's takings are those in the history": _balanced(
        "SELECT w_id, w_ytd FROM warehouse", "SELECT h_w_id, -h_amount FROM history"
    ),
    "9, a district's takings are those in the history": _balanced(
        "SELECT (d_w_id, d_id), d_ytd FROM district", "SELECT (h_w_id, h_d_id), -h_amount FROM history"
    ),
    "10, a customer's balance is what was delivered less the payments in the history": _balanced(
        "SELECT (c_w_id, c_d_id, c_id), c_balance FROM customer",
        "SELECT (h_c_w_id, h_c_d_id, h_c_id), h_amount FROM history",
        _DELIVERED_BY_CUSTOMER,
    ),
    # The specification's constant difference holds only until the first delivery, so deliveries are counted in.
    "11, a district's orders are new, were delivered at the start, or count as a customer's delivery": _balanced(
        "SELECT (o_w_id, o_d_id), 1 FROM orders",
        "SELECT (no_w_id, no_d_id), -1 FROM new_order",
        f"SELECT (d_w_id, d_id), -{DELIVERED_ORDERS} FROM district",
        "SELECT (c_w_id, c_d_id), -c_delivery_cnt FROM customer",
    ),
    "12, a customer's balance and payments add up to what was delivered": _balanced(
        "SELECT (c_w_id, c_d_id, c_id), c_balance + c_ytd_payment FROM customer", _DELIVERED_BY_CUSTOMER
    ),
}
