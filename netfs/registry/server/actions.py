"""Every action but publishing. Each runs under the registry's lock."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from netfs.errors import ConditionFailed, Damaged, NotFound
from netfs.protocol import fields
from netfs.protocol.wire import Header
from netfs.registry import documents, layout
from netfs.registry.documents import Summary
from netfs.registry.layout import Place
from netfs.registry.permissions import User, read_permissions
from netfs.registry.server import accounting, deleting
from netfs.registry.server.files import RegistryFiles


class ActionRequest(NamedTuple):
    """The arguments that every action is called with."""

    files: RegistryFiles
    user: User
    #: The project, and the asset and version if the action takes them.
    path: tuple[str, ...]
    fields: Header


class Action(NamedTuple):
    """One kind of change to the registry: its code, its fields, and who may ask."""

    run: Callable[[ActionRequest], Awaitable[Header | None]]
    #: How many of project, asset and version it takes, and its other fields.
    depth: int
    more: tuple[str, ...] = ()
    #: What it is called in a refusal, if only administrators may do it.
    restricted: str | None = None

    def read_path(self, request: Header) -> tuple[str, ...]:
        keys = Place._fields[: self.depth]
        documents.only(request, *keys, *self.more)
        return tuple(layout.check_segment(request.get(key), key) for key in keys)


async def _set_permissions(request: ActionRequest) -> Header:
    files, user, (project,), given = request
    wanted = read_permissions(fields.required(given, "permissions", dict))
    action = f"set the permissions of {project!r}"
    try:
        granted = await accounting.permissions_for(files, project, user, action)
    except Damaged:
        # This is the only way to replace a damaged file of permissions.
        if not user.admin or None in wanted:
            raise
        granted = wanted
    user.require(granted.is_owner(user), action)
    await files.save(wanted.over(granted).dump(), project, layout.PERMISSIONS)
    return {}


async def _set_quota(request: ActionRequest) -> None:
    files, _, (project,), given = request
    await accounting.permissions_of(files, project)
    if (limit := fields.count(given, "limit")) is None:
        await files.remove(project, layout.QUOTA)
    else:
        await files.save({"limit": limit}, project, layout.QUOTA)


async def _approve(request: ActionRequest) -> None:
    files, place = request.files, Place(*request.path)
    reviewed = fields.optional(request.fields, "digest", str)
    summary = await _on_probation(request, "approve")
    if reviewed not in (None, summary.digest):
        raise ConditionFailed(
            f"{str(place)!r} does not have that digest; fetch and review it again"
        )
    summary = summary._replace(on_probation=False, digest=None)
    await files.save(summary.dump(), *place, layout.SUMMARY)
    await accounting.release(files, place, summary)


async def _reject(request: ActionRequest) -> None:
    await _on_probation(request, "reject", by_uploader=True)
    await deleting.remove(request.files, *request.path)


async def _on_probation(
    request: ActionRequest, verb: str, by_uploader: bool = False
) -> Summary:
    files, user, place = request.files, request.user, Place(*request.path)
    action = f"{verb} {str(place)!r}"
    granted = await accounting.permissions_for(files, place.project, user, action)
    is_owner = granted.is_owner(user)
    try:
        summary = await accounting.summary_of(files, place)
    except (NotFound, Damaged):
        user.require(is_owner or user.may_know(files.name(*place)), action)
        raise
    is_own = summary.user in user.ids and granted.may_publish(user, *place[1:])
    user.require(is_owner or (by_uploader and is_own), action)
    if not summary.on_probation:
        raise ConditionFailed(f"{str(place)!r} is not on probation")
    return summary


async def _refresh_usage(request: ActionRequest) -> Header:
    files, _, (project,), _ = request
    await accounting.permissions_of(files, project)
    return {"total": await accounting.find_usage(files, project)}


async def _refresh_latest(request: ActionRequest) -> Header:
    if not await request.files.has(*request.path):
        raise NotFound(f"{'/'.join(request.path)!r} is not in the registry")
    return {"latest": await accounting.find_latest(request.files, *request.path)}


async def _delete(request: ActionRequest) -> None:
    await deleting.delete(request.files, *request.path)


ACTIONS = {
    "set_permissions": Action(_set_permissions, 1, ("permissions",)),
    "set_quota": Action(_set_quota, 1, ("limit",), "set a quota"),
    "approve_probation": Action(_approve, 3, ("digest",)),
    "reject_probation": Action(_reject, 3),
    "refresh_usage": Action(_refresh_usage, 1, restricted="refresh"),
    "refresh_latest": Action(_refresh_latest, 2, restricted="refresh"),
    "delete_project": Action(_delete, 1, restricted="delete"),
    "delete_asset": Action(_delete, 2, restricted="delete"),
    "delete_version": Action(_delete, 3, restricted="delete"),
}
