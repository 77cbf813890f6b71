"""Ignore rules, as git applies them."""

import codecs
import logging
import re
from collections.abc import Iterable, Iterator, Sequence

from netfs.core.names import STATE_FOLDER, ancestors, is_draft
from netfs.trees.patterns import Pattern
from netfs.util import textfiles

log = logging.getLogger("netfs.filestores")

#: In a folder that has both, the second's patterns follow the first's.
IGNORE_FILES = (".gitignore", ".tfsignore")
#: A line without its trailing spaces. Git never matches one that ends in half an
#: escape, and nor does this.
_LINE = re.compile(rb"((?: *(?:[^\\ ]|\\.))*+) *")


def is_own(leaf: str) -> bool:
    """Whether it is netfs's state, or a file that a killed command has left."""
    return leaf.casefold() == STATE_FOLDER or is_draft(leaf)


class IgnoreRules:
    """The ignore patterns of one tree, by the folder that they apply below."""

    def __init__(self, global_ignores: Sequence[str] = (), is_on: bool = True) -> None:
        """Unless it `is_on`, only netfs's own files are ignored."""
        self.is_on = is_on
        self._patterns: dict[str, list[Pattern]] = {}
        self._covered: dict[str, bool] = {}
        if global_ignores and is_on:
            self.add("", "\n".join(global_ignores).encode(), "global_ignores")

    def add(self, folder: str, text: bytes, source: str) -> None:
        """Add an ignore file's patterns, which outrank those added earlier."""
        if b"\0" in text[:4] or text.startswith((codecs.BOM_LE, codecs.BOM_BE)):
            text = textfiles.decode(text, source).encode()
        patterns = map(Pattern, _lines(text, source))
        self._patterns.setdefault(folder, []).extend(patterns)

    def match(self, path: str, is_folder: bool) -> bool:
        """Whether it is ignored, given that the folders around it are not."""
        leaf = path.rpartition("/")[2]
        if leaf[:1] == "." and is_own(leaf):
            return True
        if not self.is_on:
            return False
        for folder in self._around(path):
            below = path[len(folder) + bool(folder) :].encode(errors="surrogateescape")
            for pattern in reversed(self._patterns[folder]):
                # Git never lists .git, so '!*/' must not bring it back. '!.git' may.
                if pattern.matches(below, is_folder) and (
                    leaf != ".git" or pattern.is_exclude or _names_git(pattern)
                ):
                    return pattern.is_exclude
        return leaf == ".git"

    def covers(self, path: str, is_folder: bool = False) -> bool:
        """Whether it or a folder around it is ignored. No ``add`` may follow."""
        for folder in ancestors(path):
            if folder not in self._covered:
                self._covered[folder] = self.match(folder, True)
            if self._covered[folder]:
                return True
        return self.match(path, is_folder)

    def _around(self, path: str) -> Iterable[str]:
        if not self._patterns:
            return ()
        return [f for f in reversed(["", *ancestors(path)]) if f in self._patterns]


def _names_git(pattern: Pattern) -> bool:
    return pattern.pattern.rstrip(b"/").endswith((b"!.git", b"/.git"))


def _lines(text: bytes, source: str) -> Iterator[bytes]:
    """Yield the lines that are patterns, without the blanks that git drops."""
    warned = False
    for number, line in enumerate(text.removeprefix(codecs.BOM_UTF8).split(b"\n"), 1):
        found = _LINE.fullmatch(line.removesuffix(b"\r"))
        pattern = found[1] if found else b""
        shown = pattern.decode(errors="replace")
        if not warned and (why := _oddity(shown)):
            warned = True
            log.warning("%s, line %d: %s: %r", source, number, why, shown[:80])
        if pattern and not pattern.startswith(b"#"):
            yield pattern


def _oddity(line: str) -> str | None:
    """Say why git reads a line otherwise than whoever typed it probably meant."""
    if re.search(r"\r[^\r\]]", line):  # not macOS's "Icon\r", however it is spelled
        return "as in git, a carriage return alone does not end a line"
    if line.strip()[:1] in ("", "#"):
        return None
    if re.search(r"^\s|(?<!\\)[^\S\r]$", line):
        return "as in git, the blanks around this pattern are part of it"
    if "\ufffd" in line:
        return "this pattern is not UTF-8, so it matches no name that is"
    return None
