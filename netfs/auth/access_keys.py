"""The file of access keys. No message repeats a line of it, which may be a secret."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import trio

from netfs.core.names import parse_granted_prefix
from netfs.errors import InvalidArgument
from netfs.util import textfiles, units

log = logging.getLogger("netfs.access")

#: Seconds between readings. A change counts once two of them agree, so that a file
#: which is half saved is never used.
INTERVAL = 1.0
_ID = re.compile(r"[\w.@+=-]{1,128}", re.ASCII)
_SECRET = re.compile("[!-~]{1,256}")
_SECTION = re.compile(r"\[\s*(.*?)\s*\]")
_SETTING = re.compile(r"(\w+)\s*[=:]\s*(.*)")
_COMMENT = re.compile(r"(^|\s)[#;].*")
_LISTS, _SWITCHES = ("read", "write"), ("admin", "monitor")
_SETTINGS = "secret", "subject", *_LISTS, *_SWITCHES


@dataclass(frozen=True)
class AccessKey:
    """An id, its secret, and the same rights as a token has."""

    id: str
    secret: str = field(repr=False)
    subject: str
    read: tuple[str, ...] = ()
    write: tuple[str, ...] = ()
    admin: bool = False
    monitor: bool = False


class KeyFile:
    """The keys in a file, which is read again when it changes."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._text = self._read()
        self.keys = parse(self._text, path)
        if not self.keys:
            raise InvalidArgument(f"{path!r} has no keys; `netfs access-key` adds one")
        #: Why the file cannot be used now, if it cannot.
        self.trouble: str | None = None

    async def run(self, on_change: Callable[[], None]) -> None:
        seen = self._text
        while True:
            await trio.sleep(INTERVAL)
            try:
                text = await trio.to_thread.run_sync(self._read, abandon_on_cancel=True)
                if text == seen and (self.trouble or text != self._text):
                    self.keys, self._text = parse(text, self._path), text
                    self.trouble = None
                    log.info("using %d access keys from %r", len(self.keys), self._path)
                    on_change()
                seen = text
            except InvalidArgument as error:
                trouble = f"the last good access keys are still in use: {error}"
                if trouble != self.trouble:
                    log.warning("%s", trouble)
                self.trouble = trouble

    def _read(self) -> str:
        return textfiles.read(self._path, "a file of access keys")


def parse(text: str, path: str) -> dict[str, AccessKey]:
    sections: dict[str, dict[str, str]] = {}
    settings, last = None, ""
    for number, raw in enumerate(re.split("\r\n|\r|\n", text), 1):
        if not (line := raw.strip()) or line[0] in "#;":
            continue
        problem, setting = None, _SETTING.fullmatch(line)
        if header := _SECTION.fullmatch(_uncommented(line)):
            if not _ID.fullmatch(header[1]) or header[1] == "DEFAULT":
                problem = "is not the id of a key, in letters and digits"
            elif header[1] in sections:
                problem = "has the id of an earlier key"
            settings, last = sections.setdefault(header[1], {}), ""
        elif settings is None:
            problem = "comes before any [ID]"
        elif setting and (last := setting[1].lower()) in _SETTINGS:
            problem = f"sets {last} a second time" if last in settings else None
            # A secret has no blanks, but may start like a comment.
            keep = len(setting[2][:1]) if last == "secret" else 0
            settings[last] = (
                setting[2][:keep]
                + re.sub(
                    r"\s[#;].*" if keep else _COMMENT, "", setting[2][keep:]
                ).rstrip()
            )
        elif not setting and last in _LISTS and raw[0].isspace():
            settings[last] += "\n" + _uncommented(line)
        else:
            problem = f"is not 'name = value', with one of {', '.join(_SETTINGS)}"
        if problem:
            raise InvalidArgument(f"{path!r}: line {number} {problem}")
    try:
        return {name: _key(name, found) for name, found in sections.items()}
    except InvalidArgument as error:
        raise InvalidArgument(f"{path!r}: {error}") from None


def dump(key: AccessKey) -> str:
    """Return the section for a key, or raise if it would be read as another."""
    lines = [f"[{key.id}]", f"secret = {key.secret}", f"subject = {key.subject}"]
    for name in _LISTS:
        if prefixes := getattr(key, name):
            lines.append(f"{name} = {', '.join(each or '/' for each in prefixes)}")
    lines += [f"{name} = true" for name in _SWITCHES if getattr(key, name)]
    if parse(text := "\n".join([*lines, ""]), "the new key") != {key.id: key}:
        raise InvalidArgument(
            "a prefix in a key file has no comma, and no ' #' or ' ;'"
        )
    return text


def _uncommented(line: str) -> str:
    return _COMMENT.sub("", line).rstrip()


def _key(key_id: str, settings: dict[str, str]) -> AccessKey:
    def read(name: str, parse: Callable[[str], object], default: object) -> object:
        if name not in settings:
            return default
        try:
            if settings[name].lstrip().startswith(("'", '"')):
                raise InvalidArgument("a value is written without quotes")
            return parse(settings[name])
        except InvalidArgument as error:
            raise InvalidArgument(f"[{key_id}] {name}: {error}") from None

    if "secret" not in settings:
        raise InvalidArgument(f"[{key_id}] has no secret")
    values: list[Any] = [read("secret", _secret, "")]
    values.append(read("subject", str, "") or key_id)
    values += [read(name, _prefixes, ()) for name in _LISTS]
    values += [read(name, units.parse_switch, False) for name in _SWITCHES]
    return AccessKey(key_id, *values)


def _secret(text: str) -> str:
    if not _SECRET.fullmatch(text):
        raise InvalidArgument("it is 1 to 256 ASCII characters, without blanks")
    return text


def _prefixes(text: str) -> tuple[str, ...]:
    words = [word for each in re.split("[,\n]", text) if (word := each.strip())]
    return tuple(map(parse_granted_prefix, words or [""]))
