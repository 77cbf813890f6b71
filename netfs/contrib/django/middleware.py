"""``atomic`` around each view."""

import contextlib
from collections.abc import Callable

from django.db import DEFAULT_DB_ALIAS
from django.http import HttpRequest, HttpResponseBase

from netfs.contrib.django.transactions import around_view

_BLOCK = "_netfs_atomic"


class _Rollback(Exception):
    """Leaves a block as a failure does."""


class AtomicMiddleware:
    """Runs each view in :func:`atomic`. An exception or a 5xx status rolls back."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        try:
            response = self.get_response(request)
        except BaseException:
            _end(request, commit=False)
            raise
        _end(request, commit=response.status_code < 500)
        return response

    def process_view(self, request: HttpRequest, view: object, *rest: object) -> None:
        if DEFAULT_DB_ALIAS not in getattr(view, "_non_atomic_requests", ()):
            block = contextlib.ExitStack()
            block.enter_context(around_view())
            vars(request)[_BLOCK] = block

    def process_exception(self, request: HttpRequest, error: Exception) -> None:
        # At once: the error page may need a database connection that works.
        _end(request, commit=False)


def _end(request: HttpRequest, commit: bool) -> None:
    if block := vars(request).pop(_BLOCK, None):
        with contextlib.suppress(_Rollback), block:
            if not commit:
                raise _Rollback
