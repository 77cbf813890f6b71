"""Where checkouts are, and their definitions: lines of ``SHA512 SIZE PATH``."""

import re
import sys
from typing import NamedTuple

from netfs.core import names
from netfs.errors import InvalidArgument, InvalidName
from netfs.util.units import MAX_SIZE

FOLDER = "checkouts"
#: About a million lines.
MAX_DEFINITION = 256 << 20
#: Far more than a digest, a size and the longest name take.
_MAX_LINE = 64 << 10
_LINE = re.compile(r"([0-9a-fA-F]{128})[ \t]+([0-9]{1,19})[ \t]+(.+)")
_WHOLE_LINE = re.compile(r"([^\r\n]*+)(?:\r\n?|\n)")


class DefinedFile(NamedTuple):
    """One line of a definition."""

    sha512: str
    size: int
    path: str


def prefix_of(checkout_id: str | bytes) -> str:
    name = names.normalise(checkout_id)
    if "/" in name:
        raise InvalidName(f"a checkout's ID is one segment, without '/': {name!r}")
    return f"{FOLDER}/{name}"


def parse_definition(text: str, where: str) -> list[DefinedFile]:
    parser = DefinitionParser(where)
    parser.feed(text)
    return parser.finish()


class DefinitionParser:
    """Reads a definition piece by piece. `where` names it in errors."""

    def __init__(self, where: str) -> None:
        self._where, self._rest, self._number = where, "", 0
        self._after_return = False
        self._files: dict[str, DefinedFile] = {}
        self._sizes: dict[str, int] = {}

    @property
    def count(self) -> int:
        """How many files it has read so far."""
        return len(self._files)

    def feed(self, text: str) -> None:
        if not text:
            return
        at = int(self._after_return and text[0] == "\n")  # a CRLF in two pieces
        self._after_return = text[-1] == "\r"
        while match := _WHOLE_LINE.match(text, at):
            self._add(self._rest + match[1])
            self._rest, at = "", match.end()
        self._rest += text[at:]
        if len(self._rest) > _MAX_LINE:
            self._rest = self._rest.lstrip()
            if self._rest.startswith("#"):
                self._rest = "#"
            elif len(self._rest) > _MAX_LINE:
                where = f"{self._where}, line {self._number + 1}"
                raise InvalidArgument(f"{where}: it is too long for 'SHA512 SIZE PATH'")

    def finish(self) -> list[DefinedFile]:
        self._add(self._rest)
        files, where = self._files, self._where
        for path in files:
            if clash := next(filter(files.__contains__, names.ancestors(path)), None):
                raise InvalidArgument(
                    f"{where} has both the file {clash!r} and {path!r}"
                )
        if not files:
            raise InvalidArgument(f"{where} lists no files")
        return list(files.values())

    def _add(self, line: str) -> None:
        self._number += 1
        if not (line := line.strip()) or line.startswith("#"):
            return
        try:
            file = _parse_line(line)
            if self._files.setdefault(file.path, file) is not file:
                raise InvalidArgument(f"{file.path!r} is listed a second time")
            if self._sizes.setdefault(file.sha512, file.size) != file.size:
                raise InvalidArgument("an earlier line gives that digest another size")
        except InvalidArgument as error:
            where = f"{self._where}, line {self._number}"
            raise InvalidArgument(f"{where}: {error}") from None


def _parse_line(line: str) -> DefinedFile:
    if not (match := _LINE.fullmatch(line)) or int(match[2]) > MAX_SIZE:
        raise InvalidArgument(
            "it is not 'SHA512 SIZE PATH', with 128 hexadecimal digits"
        )
    path, sha512 = names.normalise(match[3]), sys.intern(match[1].lower())
    return DefinedFile(sha512, int(match[2]), path)
