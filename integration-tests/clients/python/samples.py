"""What the Python scripts share."""

from datetime import date, datetime, timezone
from decimal import Decimal
from uuid import UUID

# A row of the table `sample`, without its id and its document.
VALUES = (
    "naïve 'quote' \\ 日本",
    Decimal("-12345.678"),
    0.1,
    True,
    date(2024, 2, 29),
    datetime(2024, 2, 29, 23, 59, 59, 999999, tzinfo=timezone.utc),
    UUID("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
    b"\x00\xff\\",
    [1, None, 3],
)
COLUMNS = "word, amount, ratio, flag, day, moment, key, bytes, list"
COUNT = "SELECT count(*) FROM doctor WHERE on_call"
