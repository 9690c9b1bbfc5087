"""The rows that a shop has before its first shopper arrives."""

from dataclasses import dataclass
from decimal import Decimal

from django.apps import apps

COUNTRY = "GB"
# No run sells this many, so a shopper who is turned away has met a fault.
UNITS_IN_STOCK = 1_000_000


@dataclass(frozen=True)
class Product:
    id: int
    page: str


def create(products: int) -> list[Product]:
    model = apps.get_model
    model("address.Country").objects.create(
        iso_3166_1_a2=COUNTRY, printable_name="United Kingdom", is_shipping_country=True
    )
    books = model("catalogue.ProductClass").objects.create(name="Books", track_stock=True)
    partner = model("partner.Partner").objects.create(name="Warehouse")
    created = []
    for number in range(products):
        product = model("catalogue.Product").objects.create(title=f"Book {number}", product_class=books)
        product.stockrecords.create(
            partner=partner, partner_sku=product.slug, price=Decimal("9.99"), num_in_stock=UNITS_IN_STOCK
        )
        created.append(Product(product.pk, product.get_absolute_url()))
    return created
