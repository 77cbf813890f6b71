"""Ignore rules, as git applies them."""

import codecs
import io
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from netfs import extras, textfiles
from netfs.names import STATE_FOLDER, ancestors

if TYPE_CHECKING:
    from dulwich.ignore import Pattern

#: In a folder that has both, the second's patterns follow the first's.
IGNORE_FILES = (".gitignore", ".tfsignore")


class Rules:
    """The patterns of one tree, by the folder that they apply below."""

    def __init__(self, global_ignores: Sequence[str] = ()) -> None:
        self._patterns: dict[str, list[Pattern]] = {}
        self._covered: dict[str, bool] = {}
        if global_ignores:
            self.add("", "\n".join(global_ignores).encode(), "global_ignores")

    def add(self, folder: str, text: bytes, source: str) -> None:
        """Later patterns outrank earlier ones."""
        extras.require("ignore", f"honouring {source}")
        from dulwich.ignore import IgnoreFilter, read_ignore_patterns

        if b"\0" in text[:4] or text.startswith((codecs.BOM_LE, codecs.BOM_BE)):
            text = textfiles.decode(text, source).encode()
        lines = read_ignore_patterns(io.BytesIO(text.removeprefix(codecs.BOM_UTF8)))
        patterns = IgnoreFilter(lines, path=source).patterns
        self._patterns.setdefault(folder, []).extend(patterns)

    def match(self, path: str, is_folder: bool) -> bool:
        """Whether it is ignored, given that the folders around it are not."""
        leaf = path.rpartition("/")[2]
        if leaf[:1] == "." and leaf.casefold() == STATE_FOLDER:
            return True
        for folder in self._around(path):
            below = path[len(folder) + bool(folder) :].encode(errors="surrogateescape")
            for pattern in reversed(self._patterns[folder]):
                if pattern.matches(below, is_folder):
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
