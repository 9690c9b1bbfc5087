"""The Django project: oscar as it comes, with one transaction for each request."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import django
import oscar
import oscar.defaults
from django.conf import settings
from django.db import connection
from psycopg.conninfo import conninfo_to_dict

MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "oscar.apps.basket.middleware.BasketMiddleware",
]
CONTEXT_PROCESSORS = [
    "django.template.context_processors.request",
    "django.contrib.auth.context_processors.auth",
    "django.contrib.messages.context_processors.messages",
    "oscar.apps.search.context_processors.search_form",
    "oscar.apps.checkout.context_processors.checkout",
    "oscar.apps.communication.notifications.context_processors.notifications",
    "oscar.core.context_processors.metadata",
]


def load(media: Path) -> None:
    """Django allows this once in a process."""
    defaults = {name: value for name, value in vars(oscar.defaults).items() if name.startswith("OSCAR_")}
    settings.configure(
        **defaults | {"OSCAR_ALLOW_ANON_CHECKOUT": True},
        ALLOWED_HOSTS=["testserver"],
        AUTHENTICATION_BACKENDS=["oscar.apps.customer.auth_backends.EmailBackend"],
        DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "ATOMIC_REQUESTS": True}},
        EMAIL_BACKEND="django.core.mail.backends.dummy.EmailBackend",
        HAYSTACK_CONNECTIONS={"default": {"ENGINE": "haystack.backends.simple_backend.SimpleEngine"}},
        INSTALLED_APPS=[*oscar.INSTALLED_APPS, "sorl.thumbnail"],
        # The report lists each kind of failure once, where the log would print a traceback for every one.
        LOGGING={"version": 1, "handlers": {"none": {"class": "logging.NullHandler"}}, "root": {"handlers": ["none"]}},
        MEDIA_ROOT=media,
        MEDIA_URL="/media/",
        MIDDLEWARE=MIDDLEWARE,
        ROOT_URLCONF="applications.shop.urls",
        SECRET_KEY=secrets.token_hex(32),
        SITE_ID=1,
        STATIC_URL="/static/",
        TEMPLATES=[
            {
                "BACKEND": "django.template.backends.django.DjangoTemplates",
                "APP_DIRS": True,
                "OPTIONS": {"context_processors": CONTEXT_PROCESSORS},
            }
        ],
    )
    media.mkdir()
    django.setup()


@contextmanager
def connected(url: str) -> Iterator[None]:
    """Points Django at a database. The connection ends with the block, so that no forked shopper shares it."""
    parts = conninfo_to_dict(url)
    connection.settings_dict.update(
        NAME=parts["dbname"], USER=parts["user"], PASSWORD=parts["password"], HOST=parts["host"], PORT=parts["port"]
    )
    try:
        yield
    finally:
        connection.close()
