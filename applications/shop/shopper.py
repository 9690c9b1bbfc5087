"""A shopper, who browses, fills a basket and checks out, again and again."""

import random
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from django.contrib.auth import get_user_model
from django.test import Client
from django.urls import reverse

from applications.shop import site
from applications.shop.browser import Browser, RequestError
from applications.shop.stock import COUNTRY, Product
from applications.tally import Tally

PRODUCTS_IN_BASKET = 2
ADDRESS = {
    "first_name": "Ann",
    "last_name": "Reader",
    "line1": "1 High Street",
    "line4": "London",
    "postcode": "N1 9GU",
    "country": COUNTRY,
}


def sign_up(number: int) -> str:
    """Opens an account and returns its session, so that no login, which would not be counted, falls into a run."""
    client = Client()
    client.force_login(get_user_model().objects.create_user(f"customer{number}", f"customer{number}@example.com"))
    return str(client.session.session_key)


@dataclass
class Shopper:
    number: int
    # A guest has none, and starts a new one on each visit.
    session: str | None
    shelf: Sequence[Product]
    tally: Tally = field(default_factory=Tally)
    # The basket of each checkout that the shop confirmed.
    checkouts: list[int] = field(default_factory=list)

    def shop(self, url: str, seconds: float) -> "Shopper":
        """Returns itself, since its counts have to travel back from another process."""
        deadline = time.monotonic() + seconds
        chance = random.Random(self.number)
        with site.connected(url):
            while time.monotonic() < deadline:
                # No request is sent twice: a shopper who meets an error gives the visit up.
                with suppress(RequestError):
                    self.visit(chance.sample(self.shelf, PRODUCTS_IN_BASKET))
        return self

    def visit(self, products: Sequence[Product]) -> None:
        browser = Browser(self.tally, self.session)
        browser.open(reverse("catalogue:index"))
        basket = reverse("basket:summary")
        for product in products:
            browser.open(product.page)
            browser.open(reverse("basket:add", args=[product.id]), {"quantity": 1}, leads_to=basket)
        browser.open(basket)
        self._check_out(browser)

    def _check_out(self, browser: Browser) -> None:
        steps = ("index", "shipping-address", "shipping-method", "payment-method", "preview", "thank-you")
        start, address, shipping, payment, preview, thanks = (reverse(f"checkout:{step}") for step in steps)
        guest = {"username": f"guest{self.number}@example.com", "options": "anonymous"}
        browser.open(start, None if self.session else guest, leads_to=address)
        browser.open(address, ADDRESS, leads_to=shipping)
        browser.open(shipping, leads_to=payment)
        browser.open(preview)
        response = browser.open(preview, {"action": "place_order"}, leads_to=thanks)
        self.checkouts.append(response.wsgi_request.basket.id)
        browser.open(thanks)
