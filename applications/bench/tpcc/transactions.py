"""The five transactions as pgbench scripts.

They lock what they read in order to change it, so they are right at READ COMMITTED too. pgbench has no loops, so the
lines of an order and the districts of a delivery are written out.
"""

from applications.bench.tpcc.scale import (
    CUSTOMER_SKEW,
    CUSTOMERS,
    DISTRICTS,
    FEWEST_LINES,
    ITEM_SKEW,
    ITEMS,
    LAST_NAME_SKEW,
    LAST_NAMES,
    MOST_LINES,
    THINK_MICROSECONDS,
    WAREHOUSES,
)
from applications.bench.workload import Script

_OTHER_WAREHOUSE = f"(:w + random(0, {max(WAREHOUSES - 2, 0)})) % {WAREHOUSES} + 1"
_THE_CUSTOMER = "c_w_id = :c_w AND c_d_id = :c_d AND c_id = :c_id"


def _nurand(skew: int, low: int, high: int) -> str:
    """The specification's non-uniform random number, with its constant C at zero."""
    return f"(random(0, {skew}) | random({low}, {high})) % {high - low + 1} + {low}"


def _chance(percent: int) -> str:
    return f"random(1, 100) <= {percent}"


def _script(name: str, weight: int, body: str) -> Script:
    # A failure skips the rest of a script, so thinking comes first, where it slows every set-up alike.
    terminal = rf"""
        \set think random({THINK_MICROSECONDS[0]}, {THINK_MICROSECONDS[1]})
        \sleep :think us
        \set w :client_id % {WAREHOUSES} + 1
        \set d random(1, {DISTRICTS})
    """
    return Script(name, terminal + body, weight)


def _choose_customer() -> str:
    """Sets `c_id`, within the district that `c_w` and `c_d` name. Of several namesakes it takes the middle one."""
    namesakes = "customer WHERE c_w_id = :c_w AND c_d_id = :c_d AND c_last = :last"
    return rf"""
        \if {_chance(60)}
            \set last {_nurand(LAST_NAME_SKEW, 0, LAST_NAMES - 1)}
            SELECT count(*) AS namesakes FROM {namesakes} \gset
            \set middle (:namesakes - 1) / 2
            SELECT c_id FROM {namesakes} ORDER BY c_first OFFSET :middle LIMIT 1 \gset
        \else
            \set c_id {_nurand(CUSTOMER_SKEW, 1, CUSTOMERS)}
        \endif
    """


def _choose_supplier(line: int) -> str:
    return rf"""
        \set supplier_{line} CASE WHEN {_chance(1)} THEN {_OTHER_WAREHOUSE} ELSE :w END
        \set all_local CASE WHEN {line} <= :lines AND :supplier_{line} <> :w THEN 0 ELSE :all_local END
    """


def _order_line(line: int) -> str:
    return rf"""
        \if {line} <= :lines
            \set item CASE WHEN :mistyped AND {line} = :lines THEN 0 ELSE {_nurand(ITEM_SKEW, 1, ITEMS)} END
            \set i_price 0
            SELECT i_price, i_name, i_data FROM item WHERE i_id = :item \aset
            \if :i_price > 0
                \set supplier :supplier_{line}
                \set remote CASE WHEN :supplier = :w THEN 0 ELSE 1 END
                \set quantity random(1, 10)
                \set amount :quantity * :i_price
                SELECT s_quantity, s_dist[:d] AS dist, s_data FROM stock WHERE s_w_id = :supplier AND s_i_id = :item
                    FOR UPDATE \gset
                \set left :s_quantity - :quantity + CASE WHEN :s_quantity - :quantity < 10 THEN 91 ELSE 0 END
                UPDATE stock SET s_quantity = :left, s_ytd = s_ytd + :quantity, s_order_cnt = s_order_cnt + 1,
                    s_remote_cnt = s_remote_cnt + :remote WHERE s_w_id = :supplier AND s_i_id = :item;
                INSERT INTO order_line VALUES (:w, :d, :o_id, {line}, :item, :supplier, NULL, :quantity, :amount,
                    :dist);
            \endif
        \endif
    """


def _new_order() -> str:
    lines = range(1, MOST_LINES + 1)
    return rf"""
        \set c_id {_nurand(CUSTOMER_SKEW, 1, CUSTOMERS)}
        \set lines random({FEWEST_LINES}, {MOST_LINES})
        \set mistyped {_chance(1)}
        \set all_local 1
        {"".join(map(_choose_supplier, lines))}
        BEGIN;
        SELECT w_tax FROM warehouse WHERE w_id = :w;
        UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = :w AND d_id = :d
            RETURNING d_next_o_id - 1 AS o_id, d_tax \gset
        SELECT c_discount, c_last, c_credit FROM customer WHERE c_w_id = :w AND c_d_id = :d AND c_id = :c_id;
        INSERT INTO orders VALUES (:w, :d, :o_id, :c_id, now(), NULL, :lines, :all_local);
        INSERT INTO new_order VALUES (:w, :d, :o_id);
        {"".join(map(_order_line, lines))}
        \if :mistyped
            ROLLBACK;
        \else
            COMMIT;
        \endif
    """


def _payment() -> str:
    return rf"""
        \set amount random(100, 500000)
        \set remote {_chance(15)}
        \set c_w CASE WHEN :remote THEN {_OTHER_WAREHOUSE} ELSE :w END
        \set c_d CASE WHEN :remote THEN random(1, {DISTRICTS}) ELSE :d END
        BEGIN;
        UPDATE warehouse SET w_ytd = w_ytd + :amount WHERE w_id = :w RETURNING w_name, w_address \gset
        UPDATE district SET d_ytd = d_ytd + :amount WHERE d_w_id = :w AND d_id = :d RETURNING d_name, d_address \gset
        {_choose_customer()}
        UPDATE customer SET c_balance = c_balance - :amount, c_ytd_payment = c_ytd_payment + :amount,
            c_payment_cnt = c_payment_cnt + 1 WHERE {_THE_CUSTOMER}
            RETURNING c_first, c_last, c_address, c_discount, c_balance, c_credit = 'BC' AS bad_credit \gset
        \if :bad_credit
            UPDATE customer SET c_data = left(concat_ws(' ', c_id, c_d_id, c_w_id, :d::int, :w::int, :amount::int,
                c_data), 500) WHERE {_THE_CUSTOMER};
        \endif
        INSERT INTO history VALUES (:c_w, :c_d, :c_id, :w, :d, now(), :amount, :w_name || '    ' || :d_name);
        COMMIT;
    """


def _order_status() -> str:
    return rf"""
        \set c_w :w
        \set c_d :d
        BEGIN;
        {_choose_customer()}
        SELECT c_balance, c_first, c_last FROM customer WHERE {_THE_CUSTOMER};
        SELECT o_id, o_entry_d, o_carrier_id FROM orders WHERE o_w_id = :w AND o_d_id = :d AND o_c_id = :c_id
            ORDER BY o_id DESC LIMIT 1 \gset
        SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line
            WHERE ol_w_id = :w AND ol_d_id = :d AND ol_o_id = :o_id;
        COMMIT;
    """


def _delivery() -> str:
    next_district = r"""
        \set d :d + 1
        \set no_o_id 0
        SELECT no_o_id FROM new_order WHERE no_w_id = :w AND no_d_id = :d ORDER BY no_o_id LIMIT 1 FOR UPDATE \aset
        \if :no_o_id > 0
            DELETE FROM new_order WHERE no_w_id = :w AND no_d_id = :d AND no_o_id = :no_o_id;
            UPDATE orders SET o_carrier_id = :carrier WHERE o_w_id = :w AND o_d_id = :d AND o_id = :no_o_id
                RETURNING o_c_id \gset
            UPDATE order_line SET ol_delivery_d = now() WHERE ol_w_id = :w AND ol_d_id = :d AND ol_o_id = :no_o_id;
            SELECT sum(ol_amount) AS amount FROM order_line WHERE ol_w_id = :w AND ol_d_id = :d
                AND ol_o_id = :no_o_id \gset
            UPDATE customer SET c_balance = c_balance + :amount, c_delivery_cnt = c_delivery_cnt + 1
                WHERE c_w_id = :w AND c_d_id = :d AND c_id = :o_c_id;
        \endif
    """
    return rf"""
        \set carrier random(1, 10)
        \set d 0
        BEGIN;
        {next_district * DISTRICTS}
        COMMIT;
    """


def _stock_level() -> str:
    return rf"""
        \set d :client_id / {WAREHOUSES} + 1
        \set threshold random(10, 20)
        BEGIN;
        SELECT d_next_o_id FROM district WHERE d_w_id = :w AND d_id = :d \gset
        \set oldest :d_next_o_id - 20
        SELECT count(DISTINCT s_i_id) FROM order_line JOIN stock ON s_w_id = :w AND s_i_id = ol_i_id
            WHERE ol_w_id = :w AND ol_d_id = :d AND ol_o_id >= :oldest AND ol_o_id < :d_next_o_id
            AND s_quantity < :threshold;
        COMMIT;
    """


MIX = (
    _script("new-order", 45, _new_order()),
    _script("payment", 43, _payment()),
    _script("order-status", 4, _order_status()),
    _script("delivery", 4, _delivery()),
    _script("stock-level", 4, _stock_level()),
)
