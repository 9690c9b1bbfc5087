"""The sizes. Items, customers, last names and orders are a tenth of the specification's."""

WAREHOUSES = 2
ITEMS = 10_000
# This is for each warehouse, and each district has one terminal.
DISTRICTS = 10
# These are for each district. Every customer starts with one order and one payment.
CUSTOMERS = 300
LAST_NAMES = 100
DELIVERED_ORDERS = 210

FEWEST_LINES = 5
MOST_LINES = 15
FIRST_PAYMENT_CENTS = 1_000
THINK_MICROSECONDS = (1_000, 5_000)

# NURand's constant A shrinks with its range, which keeps about the same skew.
ITEM_SKEW = 1023
CUSTOMER_SKEW = 127
LAST_NAME_SKEW = 31
