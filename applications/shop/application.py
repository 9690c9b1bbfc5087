"""Installs the shop and runs its loads."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from django.core.management import call_command

from applications.process import together
from applications.shop import invariants, site, stock
from applications.shop.shopper import Shopper, sign_up
from applications.tally import Outcome, Tally

DIFFERENT = "Shop, different products"
SAME = "Shop, the same products"
PRODUCTS_ON_SHELF = 3


class Shop:
    name = "shop"
    loads: Sequence[str] = (DIFFERENT, SAME)

    def __init__(self, shoppers: int, media: Path) -> None:
        site.load(media)
        self._shopper_count = shoppers
        self._products: list[stock.Product] = []
        self._sessions: dict[int, str] = {}

    def install(self, url: str) -> None:
        with site.connected(url):
            call_command("migrate", verbosity=0)
            self._products = stock.create(self._shopper_count * PRODUCTS_ON_SHELF)
            # Guests and customers with an account touch different tables, so the shop gets half of each.
            self._sessions = {number: sign_up(number) for number in range(0, self._shopper_count, 2)}

    def warm_up(self, url: str) -> None:
        """One visit compiles the templates, which every shopper would otherwise do during the run."""
        shopper = self._shoppers(DIFFERENT)[0]
        with site.connected(url):
            shopper.visit(shopper.shelf)

    def run(self, load: str, url: str, direct_url: str, seconds: float) -> Outcome:
        start = time.monotonic()
        shoppers = together([partial(shopper.shop, url, seconds) for shopper in self._shoppers(load)], seconds)
        elapsed = time.monotonic() - start
        checkouts = [basket for shopper in shoppers for basket in shopper.checkouts]
        tally = Tally.sum(shopper.tally for shopper in shoppers)
        return Outcome(tally, elapsed, list(invariants.broken(direct_url, checkouts)))

    def _shoppers(self, load: str) -> list[Shopper]:
        stride = PRODUCTS_ON_SHELF if load == DIFFERENT else 0
        return [
            Shopper(number, self._sessions.get(number), self._products[number * stride :][:PRODUCTS_ON_SHELF])
            for number in range(self._shopper_count)
        ]
