"""The nine tables and their first rows.

pgbench computes only with numbers. So money is in cents, and a last name is the number that its syllables would spell.
"""

from applications.bench.tpcc.scale import (
    CUSTOMERS,
    DELIVERED_ORDERS,
    DISTRICTS,
    FEWEST_LINES,
    FIRST_PAYMENT_CENTS,
    ITEMS,
    LAST_NAME_SKEW,
    LAST_NAMES,
    MOST_LINES,
    WAREHOUSES,
)

# No transaction looks into an address, so its parts share a column. So do a stock row's ten texts for the districts.
SCHEMA = """
    CREATE TABLE warehouse (w_id int PRIMARY KEY, w_name text, w_address text, w_tax numeric(4, 4), w_ytd bigint);
    CREATE TABLE district (
        d_w_id int REFERENCES warehouse, d_id int, d_name text, d_address text, d_tax numeric(4, 4), d_ytd bigint,
        d_next_o_id int,
        PRIMARY KEY (d_w_id, d_id));
    CREATE TABLE customer (
        c_w_id int, c_d_id int, c_id int, c_first text, c_last text, c_address text, c_credit char(2),
        c_discount numeric(4, 4), c_balance bigint, c_ytd_payment bigint, c_payment_cnt int, c_delivery_cnt int,
        c_data text,
        PRIMARY KEY (c_w_id, c_d_id, c_id),
        FOREIGN KEY (c_w_id, c_d_id) REFERENCES district);
    CREATE INDEX ON customer (c_w_id, c_d_id, c_last, c_first);
    CREATE TABLE history (
        h_c_w_id int, h_c_d_id int, h_c_id int, h_w_id int, h_d_id int, h_date timestamptz, h_amount bigint,
        h_data text,
        FOREIGN KEY (h_c_w_id, h_c_d_id, h_c_id) REFERENCES customer,
        FOREIGN KEY (h_w_id, h_d_id) REFERENCES district);
    CREATE TABLE item (i_id int PRIMARY KEY, i_name text, i_price int, i_data text);
    CREATE TABLE stock (
        s_w_id int REFERENCES warehouse, s_i_id int REFERENCES item, s_quantity int, s_dist text[], s_ytd int,
        s_order_cnt int, s_remote_cnt int, s_data text,
        PRIMARY KEY (s_w_id, s_i_id));
    CREATE TABLE orders (
        o_w_id int, o_d_id int, o_id int, o_c_id int, o_entry_d timestamptz, o_carrier_id int, o_ol_cnt int,
        o_all_local int,
        PRIMARY KEY (o_w_id, o_d_id, o_id),
        FOREIGN KEY (o_w_id, o_d_id, o_c_id) REFERENCES customer);
    CREATE INDEX ON orders (o_w_id, o_d_id, o_c_id, o_id);
    CREATE TABLE new_order (
        no_w_id int, no_d_id int, no_o_id int,
        PRIMARY KEY (no_w_id, no_d_id, no_o_id),
        FOREIGN KEY (no_w_id, no_d_id, no_o_id) REFERENCES orders);
    CREATE TABLE order_line (
        ol_w_id int, ol_d_id int, ol_o_id int, ol_number int, ol_i_id int, ol_supply_w_id int,
        ol_delivery_d timestamptz, ol_quantity int, ol_amount bigint, ol_dist_info text,
        PRIMARY KEY (ol_w_id, ol_d_id, ol_o_id, ol_number),
        FOREIGN KEY (ol_w_id, ol_d_id, ol_o_id) REFERENCES orders,
        FOREIGN KEY (ol_supply_w_id, ol_i_id) REFERENCES stock);
"""


def _random(low: int, high: int) -> str:
    return f"({low} + floor(random() * {high - low + 1})::int)"


def _text(length: int) -> str:
    return f"rpad('', {length}, md5(random()::text))"


_DISTRICT_YTD = CUSTOMERS * FIRST_PAYMENT_CENTS
_LAST_NAME = f"({_random(0, LAST_NAME_SKEW)} | {_random(0, LAST_NAMES - 1)}) % {LAST_NAMES}"

ROWS = f"""
    SELECT setseed(0);
    INSERT INTO warehouse
        SELECT id, {_text(10)}, {_text(60)}, random() * 0.2, {DISTRICTS * _DISTRICT_YTD}
        FROM generate_series(1, {WAREHOUSES}) id;
    INSERT INTO district
        SELECT w_id, id, {_text(10)}, {_text(60)}, random() * 0.2, {_DISTRICT_YTD}, {CUSTOMERS + 1}
        FROM warehouse, generate_series(1, {DISTRICTS}) id;
    INSERT INTO customer
        SELECT d_w_id, d_id, id, {_text(12)}, CASE WHEN id <= {LAST_NAMES} THEN id - 1 ELSE {_LAST_NAME} END,
            {_text(60)}, CASE WHEN random() < 0.1 THEN 'BC' ELSE 'GC' END, random() * 0.5,
            -{FIRST_PAYMENT_CENTS}, {FIRST_PAYMENT_CENTS}, 1, 0, {_text(400)}
        FROM district, generate_series(1, {CUSTOMERS}) id ORDER BY 1, 2, 3;
    INSERT INTO history
        SELECT c_w_id, c_d_id, c_id, c_w_id, c_d_id, now(), {FIRST_PAYMENT_CENTS}, {_text(18)} FROM customer;
    INSERT INTO item SELECT id, {_text(20)}, {_random(100, 10_000)}, {_text(40)} FROM generate_series(1, {ITEMS}) id;
    INSERT INTO stock
        SELECT w_id, i_id, {_random(10, 100)}, array_fill({_text(24)}, ARRAY[{DISTRICTS}]), 0, 0, 0, {_text(40)}
        FROM warehouse, item ORDER BY 1, 2;
    INSERT INTO orders
        SELECT c_w_id, c_d_id, id, c_id, now(), CASE WHEN id <= {DELIVERED_ORDERS} THEN {_random(1, 10)} END,
            {_random(FEWEST_LINES, MOST_LINES)}, 1
        FROM (SELECT *, row_number() OVER (PARTITION BY c_w_id, c_d_id ORDER BY random()) AS id FROM customer) shuffled;
    INSERT INTO new_order SELECT o_w_id, o_d_id, o_id FROM orders WHERE o_carrier_id IS NULL;
    INSERT INTO order_line
        SELECT o_w_id, o_d_id, o_id, line, {_random(1, ITEMS)}, o_w_id,
            CASE WHEN o_carrier_id IS NOT NULL THEN o_entry_d END, 5,
            CASE WHEN o_carrier_id IS NULL THEN {_random(1, 999_999)} ELSE 0 END, {_text(24)}
        FROM orders, generate_series(1, o_ol_cnt) line;
"""
