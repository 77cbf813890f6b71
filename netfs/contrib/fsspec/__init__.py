"""``netfs://host:port/name`` for fsspec, and so for pandas, Dask and the like."""

from netfs.util import extras

extras.require_for_import("fsspec")

from netfs.contrib.fsspec.filesystem import NetfsFileSystem  # noqa: E402

__all__ = ["NetfsFileSystem"]
