"""A Django storage, and transactions that cover both files and rows."""

from netfs.util import extras

extras.require_for_import("django")

from netfs.contrib.django.middleware import AtomicMiddleware  # noqa: E402
from netfs.contrib.django.storage import NetfsStorage  # noqa: E402
from netfs.contrib.django.transactions import atomic  # noqa: E402

__all__ = ["AtomicMiddleware", "NetfsStorage", "atomic"]
