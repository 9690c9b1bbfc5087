"""Django: with arguments this is manage.py; without, it migrates there and back and plays the write skew."""

import os
import sys

import django
from django.conf import settings
from django.core.management import call_command, execute_from_command_line
from django.db import OperationalError, transaction

DATABASE = {
    "ENGINE": "django.db.backends.postgresql",
    "NAME": os.environ["PGDATABASE"],
    "OPTIONS": {"server_side_binding": True, "prepare_threshold": 2},
}
settings.configure(
    DATABASES={"default": DATABASE, "bob": {**DATABASE, "TEST": {"MIRROR": "default"}}},
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "clinic"],
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
)
django.setup()

if sys.argv[1:]:
    execute_from_command_line()
    sys.exit()

from clinic.models import Doctor  # noqa: E402 (models need the settings)

call_command("migrate", verbosity=0)
call_command("migrate", "clinic", "zero", verbosity=0)


def leave(name: str, using: str) -> None:
    doctors = Doctor.objects.using(using)
    assert doctors.filter(on_call=True).count() == 2
    doctors.filter(name=name).update(on_call=False)


try:
    with transaction.atomic(using="bob"):
        leave("Bob", "bob")
        with transaction.atomic():
            leave("Alice", "default")
    print("both committed")
except OperationalError as error:
    print("refused with", error.__cause__.sqlstate)
