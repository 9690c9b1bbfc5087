"""Sends requests to the shop's views, and counts each as one transaction."""

from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import Any

from django.conf import settings
from django.db import Error, connection
from django.test import Client
from django.urls import resolve

from applications.tally import Failure, Tally


class RequestError(Exception):
    """The shopper got an error page, or another page than the next of the visit."""


class Browser:
    """Django's test client runs the middleware, views and templates in this process, with no web server."""

    def __init__(self, tally: Tally, session: str | None) -> None:
        self._tally = tally
        self._client = Client()
        if session:
            self._client.cookies[settings.SESSION_COOKIE_NAME] = session

    def open(self, path: str, form: Mapping[str, object] | None = None, *, leads_to: str | None = None) -> Any:
        """Gets a page, or posts a form. The response must be a page, or else a redirect to `leads_to`."""
        errors: list[Failure] = []

        # Oscar catches some errors and shows a page as if nothing had happened, so the response cannot be trusted.
        def watch(execute: Callable[..., object], statement: str, *rest: object) -> object:
            try:
                return execute(statement, *rest)
            except Error as error:
                errors.append(Failure.of(statement, error))
                raise

        view = resolve(path).view_name
        try:
            with connection.execute_wrapper(watch):
                response = self._client.get(path) if form is None else self._client.post(path, form)
        except Error as error:
            # Django does not show COMMIT to the wrapper, so an error that it has not seen came from there.
            errors.append(Failure.of(f"COMMIT of {view}", error))
        except Exception:
            # A view may turn a database's error into one of its own. Any other exception is a fault in this script.
            if not errors:
                raise
        else:
            expected = HTTPStatus.FOUND if leads_to else HTTPStatus.OK
            if (response.status_code, response.get("Location")) != (expected, leads_to):
                errors.append(Failure(view, f"HTTP {response.status_code}, to {response.get('Location')}"))
        if errors:
            self._tally.failures[errors[0]] += 1
            raise RequestError(errors[0])
        self._tally.commits += 1
        return response
