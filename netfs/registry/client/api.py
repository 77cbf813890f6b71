"""The registry's Python API."""

import contextlib
import datetime
import os
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import trio

from netfs.client.resources import Resources
from netfs.client.runtimes import blocking, nonblocking
from netfs.client.settings import ClientSettings, read_settings
from netfs.client.sources import FilePath
from netfs.errors import InvalidArgument, StorageError
from netfs.protocol.wire import Header
from netfs.registry import documents, layout
from netfs.registry.client import calls, transfer
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.run import Run

_T = TypeVar("_T")


@dataclass(frozen=True)
class Version:
    """One version of an asset. ``str`` gives ``project/asset/version``."""

    project: str
    asset: str
    version: str
    #: The prefix of its files on the server.
    name: str
    upload_user_id: str
    upload_start: datetime.datetime
    upload_finish: datetime.datetime
    on_probation: bool
    #: While it is on probation, identifies its files for :meth:`Registry.approve`.
    digest: str | None = None

    def __str__(self) -> str:
        return f"{self.project}/{self.asset}/{self.version}"


@dataclass(frozen=True)
class Project:
    """A project's permissions, and its bytes."""

    owners: list[str]
    #: Each has ``id``, and may have ``asset``, ``version``, ``until`` and ``trusted``.
    uploaders: list[dict[str, Any]]
    usage: int
    quota: int | None


class Registry:
    """A client of a server's registry. It blocks, and threads can share it.

    The arguments are those of :func:`netfs.connect`.
    """

    def __init__(
        self,
        server: str | Sequence[str] = "localhost",
        *,
        token: str | None = None,
        tls: bool | None = None,
        tls_ca: FilePath | None = None,
    ) -> None:
        keys = {"server": server, "token": token, "tls": tls, "tls_ca": tls_ca}
        self._set_up(read_settings(keys))

    def _set_up(self, settings: ClientSettings) -> Self:
        self._settings = settings
        self._connections = Resources(settings).connections(blocking.RUNTIME)
        return self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the idle sockets. Optional."""
        self._connections.close()

    def publish(
        self,
        folder: FilePath,
        project: str,
        asset: str,
        version: str | None = None,
        *,
        series: bool = False,
        on_probation: bool = False,
        owners: Iterable[str] | None = None,
        uploaders: Iterable[Mapping[str, Any]] | None = None,
    ) -> Version:
        """Make a version of the files in `folder`, numbered unless it is named.

        With `series`, `project` is a prefix of capitals, and a new project is numbered
        after it. `owners` and `uploaders` apply only to a new project.
        """
        request = {
            "prefix" if series else "project": project,
            "asset": asset,
            "version": version,
            "on_probation": on_probation,
            "permissions": _permissions(owners, uploaders),
        }
        path = _folder(folder)
        return _version(self._transfer(transfer.publish, path, request)[0])

    def fetch(
        self,
        folder: FilePath,
        project: str,
        asset: str,
        version: str | None = None,
        *,
        delete: bool = False,
    ) -> Version:
        """Put a version's files into `folder`; the latest unless one is named.

        With `delete`, other files there are removed. If a file cannot be written, the
        rest are, and it raises :class:`~netfs.errors.StorageError`.
        """
        request, path = _place(project, asset, version), _folder(folder)
        return _version(self._transfer(transfer.fetch, request, path, delete)[0])

    def projects(self) -> list[str]:
        """Return the names of the projects."""
        return list(self._items("list", {}))

    def project(self, project: str) -> Project:
        """Describe a project."""
        found = self._ask("project", _place(project))
        return Project(*(found[k] for k in ("owners", "uploaders", "usage", "quota")))

    def assets(self, project: str) -> list[str]:
        """Return the names of a project's assets."""
        return list(self._items("list", _place(project)))

    def versions(self, project: str, asset: str) -> list[Version]:
        """Return an asset's versions, oldest first, with those on probation."""
        found = map(_version, self._items("list", _place(project, asset)))
        return sorted(found, key=lambda version: version.upload_finish)

    def version(self, project: str, asset: str, version: str | None = None) -> Version:
        """Describe a version; the latest unless one is named."""
        return _version(self._ask("version", _place(project, asset, version)))

    def log(self, after: str = "") -> Iterator[dict[str, Any]]:
        """Iterate over the log's records, each with its ``name``, past `after`.

        That is a record's name, or the start of one, such as a date.
        """
        return self._items("log", {"after": layout.check_after(after or "")})

    def approve(
        self, project: str, asset: str, version: str, *, digest: str | None = None
    ) -> None:
        """End a version's probation.

        With the `digest` of the :class:`Version` that was fetched for review, it
        raises :class:`~netfs.ConditionFailed` if the files are any others.
        """
        reviewed = {} if digest is None else {"digest": digest}
        self._change("approve_probation", _place(project, asset, version) | reviewed)

    def reject(self, project: str, asset: str, version: str) -> None:
        """Remove a version that is on probation."""
        self._change("reject_probation", _place(project, asset, version))

    def set_permissions(
        self,
        project: str,
        *,
        owners: Iterable[str] | None = None,
        uploaders: Iterable[Mapping[str, Any]] | None = None,
    ) -> None:
        """Replace the owners, the uploaders, or both."""
        permissions = _permissions(owners, uploaders)
        self._change(
            "set_permissions", {"project": project, "permissions": permissions}
        )

    def set_quota(self, project: str, limit: int | None) -> None:
        """Limit a project's usage to so many bytes; None lifts the limit."""
        self._change("set_quota", {"project": project, "limit": limit})

    def refresh_usage(self, project: str) -> None:
        """Count a project's usage anew."""
        self._change("refresh_usage", _place(project))

    def refresh_latest(self, project: str, asset: str) -> None:
        """Find an asset's latest version anew."""
        self._change("refresh_latest", _place(project, asset))

    # Three methods, so that an argument that is None by mistake deletes nothing.
    def delete_project(self, project: str) -> None:
        """Delete a project with all that is in it."""
        self._change("delete_project", _place(project))

    def delete_asset(self, project: str, asset: str) -> None:
        """Delete an asset with all its versions."""
        self._change("delete_asset", _place(project, asset))

    def delete_version(self, project: str, asset: str, version: str) -> None:
        """Delete a version. Those that link to it stay whole."""
        self._change("delete_version", _place(project, asset, version))

    def _ask(self, action: str, request: Header) -> Header:
        header = {"action": action, "request": request}
        return blocking.run(calls.ask(self._connections, header))

    def _change(self, action: str, request: Header) -> None:
        blocking.run(
            calls.change(self._connections, {"action": action, "request": request})
        )

    def _items(self, action: str, request: Header) -> Iterator[Any]:
        while True:
            page = self._ask(action, request)
            yield from page["items"]
            if page["next"] is None:
                return
            request = request | {"after": page["next"]}

    def _transfer(self, work: Callable[..., Awaitable[_T]], *args: object) -> _T:
        if trio.lowlevel.in_trio_run():
            raise InvalidArgument("this blocks; call it with trio.to_thread.run_sync")
        run = Run()
        connections = Resources(self._settings).connections(nonblocking.RUNTIME)
        with contextlib.closing(NetfsFileStore(connections, "", run.pace)) as server:
            result = trio.run(work, run, server, *args)
        if run.left_out:  # a Version has no place to say so
            (path, why), more = min(run.left_out.items()), len(run.left_out) - 1
            others = f", and so were {more:,} more" if more else ""
            raise StorageError(f"{path!r} was left out ({why}){others}")
        return result


def with_settings(settings: ClientSettings) -> Registry:
    return Registry.__new__(Registry)._set_up(settings)


def _folder(folder: FilePath) -> str:
    # An empty one would mean the working directory, which `delete` would clear.
    if not (path := os.fsdecode(folder)) or "\0" in path:
        raise InvalidArgument(f"{path!r} is not a path")
    return path


def _place(*path: str | None) -> Header:
    """Only the version can be left out."""
    return {
        key: layout.check_segment(value, key)
        for key, value in zip(layout.Place._fields, path, strict=False)
        if value is not None or key != "version"
    }


def _permissions(
    owners: Iterable[str] | None, uploaders: Iterable[Mapping[str, Any]] | None
) -> Header:
    def plain(uploader: Mapping[str, Any]) -> Header:
        if not isinstance(uploader, Mapping):
            raise InvalidArgument("an uploader is a mapping such as {'id': 'ci'}")
        if isinstance(until := uploader.get("until"), datetime.datetime):
            return {**uploader, "until": layout.format_time(until)}
        return {**uploader}

    if isinstance(owners, str):
        raise InvalidArgument("owners is a list of ids, not one id")
    return {
        "owners": None if owners is None else list(owners),
        "uploaders": None if uploaders is None else list(map(plain, uploaders)),
    }


def _version(found: Header) -> Version:
    project, asset, version = documents.read_place(found)
    summary = documents.read_summary(found)
    return Version(project, asset, version, found["name"], *summary)
