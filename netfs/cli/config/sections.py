"""The sections of a config file, read as options."""

import configparser
import difflib
import logging
import re
from collections.abc import Sequence
from typing import Any

from netfs.cli.config import inherited, ini
from netfs.cli.options import Option
from netfs.errors import InvalidArgument

log = logging.getLogger(__name__)


class Config:
    """A parsed config file, which reads its sections as ``Option`` values."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.parser = ini.read(path, extended=True)
        self._sources = [self.parser]
        if inherited.builds_on_others(self.parser):
            self.parser, *others = inherited.read(path)
            self._sources += others

    def server_sections(self) -> list[str]:
        sections = self.parser.sections()
        return [name for name in sections if re.fullmatch("server([-.].+)?", name)]

    def server_section(self, name: str | None) -> str:
        wanted = [f"server-{name}", f"server.{name}"] if name else ["server"]
        found = [section for section in wanted if self.parser.has_section(section)]
        if len(found) > 1:
            raise self.error(f"it has both {_listed(found, ' and ')}")
        if not found:
            others = _listed(self.server_sections(), ", ")
            raise self.lacks(wanted, others and f"give the NAME of one of {others}")
        return found[0]

    def lacks(self, wanted: list[str], hint: str = "") -> InvalidArgument:
        """Return the error for a file that has none of the `wanted` sections."""
        close = difflib.get_close_matches(wanted[0], self.parser.sections(), n=1)
        hint = hint or (f"is [{close[0]}] a typo?" if close else "add one; see --help")
        return self.error(f"it has no section {_listed(wanted, ' or ')}; {hint}")

    def read(self, section: str, options: Sequence[Option]) -> dict[str, Any]:
        """Return a value for each option. Refuses keys that are probably typos."""
        self._check_keys(section, [option.key for option in options])
        return {option.key: self.value(section, option) for option in options}

    def value(self, section: str, option: Option) -> Any:
        keys = dict.fromkeys([option.key, option.key.replace("_", "-")])
        given = [key for key in keys if self.parser.has_option(section, key)]
        if len(given) > 1:
            raise self.error(f"[{section}] sets both {given[0]} and {given[1]}")
        try:
            raw = self.parser.get(section, given[0], raw=True) if given else ""
            if re.search(r"\s[#;]", raw):
                raise InvalidArgument("a comment must have a line of its own")
            if raw.startswith(("'", '"')):
                raise InvalidArgument("a value is written without quotes")
            return option.read(self.parser.get(section, given[0]) if given else None)
        except configparser.InterpolationMissingOptionError as error:
            problem = f"${{{error.reference}}} is not defined"
        except configparser.InterpolationDepthError:
            problem = "it refers to itself"
        except configparser.InterpolationError:
            problem = "a '$' must start ${name}, or be written '$$'"
        except InvalidArgument as error:
            problem = str(error)
        raise self.error(f"[{section}] {option.key}: {problem}")

    def error(self, message: str) -> InvalidArgument:
        return InvalidArgument(f"{self.path!r}: {message}")

    def _check_keys(self, section: str, known: list[str]) -> None:
        parser = self.parser
        values = [
            text
            for source in self._sources
            for name in source
            for _, text in source.items(name, raw=True)
        ]
        used = re.findall(r"\$\{(?:[^}:]*:)?([^}]*)\}", " ".join(values).lower())
        shared = set(map(str.lower, parser.defaults()))
        for key in parser.options(section):
            if key.replace("-", "_") in known or key.lower() in used:
                continue
            if key.lower() not in shared:
                close = difflib.get_close_matches(key, known, n=1)
                hint = f"did you mean {close[0]}?" if close else "see --help for keys"
                raise self.error(f"[{section}] has the unknown key {key!r}; {hint}")
            # It may be another program's, but a mistyped auth_key turns auth off.
            if close := difflib.get_close_matches(key, known, n=1, cutoff=0.8):
                message = "%r: the key %r in [DEFAULT] is ignored; did you mean %s?"
                log.warning(message, self.path, key, close[0])


def _listed(sections: list[str], between: str) -> str:
    return between.join(f"[{section}]" for section in sections)
