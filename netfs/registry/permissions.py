"""Who may do what to a project."""

from collections.abc import Callable
from typing import NamedTuple

from netfs.core.records import Reach
from netfs.errors import AccessDenied, InvalidArgument
from netfs.protocol import fields
from netfs.protocol.wire import Header
from netfs.registry import documents, layout

#: Longer than any user name or e-mail address.
_MAX_ID = 256


class User(NamedTuple):
    """Whoever makes a request to the registry: a token's subject or a local user."""

    #: Any of these may stand in the permissions. The first is the one recorded.
    ids: tuple[str, ...]
    admin: bool
    #: The content that it may link; None if the server has read the files itself.
    reach: Reach | None = None
    #: Raises if it has lost any of these rights since, as when its token expires.
    confirm: Callable[[], None] = lambda: None

    def may_know(self, name: str) -> bool:
        """Whether a refusal may depend on the files at or below `name`."""
        return self.admin or bool(self.reach and self.reach.covers(name))

    def require(self, allowed: bool, action: str) -> None:
        """Raise unless `allowed` or an administrator. `action` follows "may not"."""
        if not (allowed or self.admin):
            raise AccessDenied(f"the user {self.ids[0][:80]!r} may not {action}")

    def require_admin(self, action: str) -> None:
        self.require(False, f"{action}, which takes an administrator")


class Uploader(NamedTuple):
    """A user's right to publish in a project, perhaps limited in place and time."""

    id: str
    asset: str | None
    version: str | None
    until: str | None
    trusted: bool | None

    def covers(self, user: User, asset: str, version: str | None) -> bool:
        """Without a `version`, whether it covers any."""
        return (
            self.id in user.ids
            and self.asset in (None, asset)
            and (version is None or self.version in (None, version))
            and (self.until is None or layout.now() <= layout.parse_time(self.until))
        )


class Permissions(NamedTuple):
    """A project's owners and uploaders. In a request, None keeps the present ones."""

    owners: list[str] | None = None
    uploaders: list[Uploader] | None = None

    def over(self, older: "Permissions") -> "Permissions":
        """Return these permissions, with what they leave out taken from `older`."""
        return Permissions(
            older.owners if self.owners is None else self.owners,
            older.uploaders if self.uploaders is None else self.uploaders,
        )

    def is_owner(self, user: User) -> bool:
        return user.admin or any(each in user.ids for each in self.owners or ())

    def may_publish(self, user: User, asset: str, version: str | None) -> bool:
        return self.is_owner(user) or any(
            each.covers(user, asset, version) for each in self.uploaders or ()
        )

    def is_trusted(self, user: User, asset: str, version: str) -> bool:
        """Whether `user` skips probation."""
        return self.is_owner(user) or any(
            each.trusted and each.covers(user, asset, version)
            for each in self.uploaders or ()
        )

    def dump(self) -> Header:
        uploaders = [
            {key: value for key, value in each._asdict().items() if value is not None}
            for each in self.uploaders or ()
        ]
        return {"owners": self.owners or [], "uploaders": uploaders}


def read_permissions(document: Header) -> Permissions:
    documents.only(document, *Permissions._fields)
    owners, uploaders = (
        fields.optional(document, k, list) for k in Permissions._fields
    )
    return Permissions(
        None if owners is None else list(dict.fromkeys(map(check_id, owners))),
        None if uploaders is None else list(map(_read_uploader, uploaders)),
    )


def check_id(value: object, what: str = "a user's id") -> str:
    if not (isinstance(value, str) and 0 < len(value) <= _MAX_ID):
        raise InvalidArgument(
            f"{what} must be a string of 1 to {_MAX_ID} characters, not {value!r:.80}"
        )
    if not value.isprintable() or value != value.strip():
        raise InvalidArgument(
            f"{what} {value[:80]!r} has control characters, or blanks around it"
        )
    return value


def _read_uploader(value: object) -> Uploader:
    given = documents.only(documents.as_object(value, "an uploader"), *Uploader._fields)
    asset, version = (
        None if given.get(key) is None else layout.check_new(given[key], key)
        for key in ("asset", "version")
    )
    if (until := fields.optional(given, "until", str)) is not None:
        layout.parse_time(until)
    trusted = fields.optional(given, "trusted", bool)
    return Uploader(check_id(given.get("id")), asset, version, until, trusted)
