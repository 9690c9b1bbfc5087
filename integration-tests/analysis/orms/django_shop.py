"""A small Django application. It leaves its tables empty, so that its statements can be run again."""

import datetime
import decimal
import os
import uuid

import django
from django.conf import settings

from capture import expect, record

settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}},
    INSTALLED_APPS=["__main__"],
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
    USE_TZ=True,
)
django.setup()

from django.db import connection, models, transaction
from django.db.models import Case, Count, Exists, F, OuterRef, Q, Subquery, Sum, Value, When, Window
from django.db.models.functions import Cast, Coalesce, Concat, Lower, Rank, TruncMonth


class Customer(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    email = models.CharField(max_length=80, unique=True)
    profile = models.JSONField(default=dict)

    class Meta:
        db_table = "customer"


class Tag(models.Model):
    name = models.SlugField(unique=True)

    class Meta:
        db_table = "tag"


class Purchase(models.Model):
    customer = models.ForeignKey(Customer, models.CASCADE)
    total = models.DecimalField(max_digits=8, decimal_places=2)
    paid = models.BooleanField(default=False)
    updated_at = models.DateTimeField(auto_now=True)
    tags = models.ManyToManyField(Tag, db_table="tagging")

    class Meta:
        db_table = "purchase"


def capture(execute, sql, params, many, context):
    result = execute(sql, params, many, context)
    if "SAVEPOINT" not in sql:
        record(context["cursor"].cursor)
    return result


def by_key():
    with expect(customer="id", purchase="id", tag="id"):
        ann = Customer.objects.create(email="ann@example.org", profile={"vip": True})
        first, second = Purchase.objects.bulk_create(Purchase(customer=ann, total=total) for total in (5, 7))
        sale = Tag.objects.create(name="sale")
        first.paid = True
        first.save()
        ann.save(update_fields=["profile"])
        Purchase.objects.select_for_update(no_key=True, of=["self"]).get(pk=first.pk)
        Purchase.objects.filter(pk=second.pk).update(total=F("total") * decimal.Decimal("1.1"))
        Purchase.objects.bulk_update([first, second], ["total"])
        Purchase.objects.in_bulk([first.pk, second.pk])
        Customer.objects.filter(pk=ann.pk).exists()
    with expect(customer="email"):
        Customer.objects.get_or_create(email="ann@example.org")
        Customer.objects.bulk_create([Customer(email=ann.email)], update_conflicts=True,
                                     unique_fields=["email"], update_fields=["profile"])
    with expect(customer="id", purchase="customer_id"):
        list(Customer.objects.filter(pk=ann.pk).prefetch_related("purchase_set"))
        list(Customer.objects.filter(pk=ann.pk).annotate(spent=Sum("purchase__total")))
        list(ann.purchase_set.select_related("customer").order_by("-updated_at")[:10])
        ann.purchase_set.filter(paid=False).count()
        latest = Purchase.objects.filter(customer=OuterRef("pk")).order_by("-id")
        list(Customer.objects.filter(~Exists(latest), pk=ann.pk).annotate(last=Subquery(latest.values("total")[:1])))
    with expect(tagging="purchase_id"):
        first.tags.add(sale)
        first.tags.add(sale)
        list(first.tags.all())
        first.tags.remove(sale)
    with expect(purchase="id", tagging="purchase_id"):
        second.delete()
    return ann


def reports(ann):
    purchases, week = Purchase.objects, datetime.timedelta(days=7)
    with expect():
        list(purchases.annotate(month=TruncMonth("updated_at")).values("month").annotate(n=Count("id", filter=Q(paid=True))))
        list(purchases.annotate(place=Window(Rank(), partition_by="customer", order_by="-total")).filter(place=1))
        list(purchases.filter(updated_at__year=2020, updated_at__week_day=2, updated_at__lt=F("updated_at") + week))
        list(purchases.filter(paid=True).union(purchases.exclude(tags__name="sale")).order_by("id")[1:3])
        list(purchases.order_by("customer", F("total").desc(nulls_last=True)).distinct("customer"))
        list(purchases.annotate(kind=Case(When(total__gt=6, then=Value("large")), default=Cast("id", models.CharField()))))
        list(Customer.objects.filter(Q(email__icontains="ANN") | Q(email__regex="^b") | Q(profile__vip=True, profile__has_key="vip")))
        list(Customer.objects.annotate(label=Concat(Lower("email"), Value("!"))).filter(email__startswith="a_"))
        purchases.distinct().aggregate(total=Coalesce(Sum("total"), decimal.Decimal(0)))
        ann.delete()


with connection.schema_editor() as editor:
    for model in (Customer, Tag, Purchase):
        editor.create_model(model)

with connection.execute_wrapper(capture):
    with transaction.atomic():
        reports(by_key())
        transaction.set_rollback(True)
    with connection.cursor() as cursor:
        cursor.execute("TRUNCATE customer, tag, purchase, tagging RESTART IDENTITY")
        with expect(catalog_only=True):
            connection.introspection.get_table_list(cursor)
            for read in ("get_constraints", "get_relations", "get_sequences"):
                getattr(connection.introspection, read)(cursor, "purchase")
