"""One line of an ignore file, matched as git does, in time linear in the name.

A pattern becomes a regular expression that cannot backtrack far. What stands between
two stars has a fixed length, so its first occurrence is as good as any later one, and
an atomic group commits to it. The same holds for the segments between two ``**``.
"""

import functools
import re
import string
from collections.abc import Iterator

#: A pattern is read as these, and as expressions that match one byte of a name.
_STAR, _STARS, _SLASH, _ESCAPED_SLASH = "*", "**", "/", "\\/"
_ANY, _NEVER = "[^/]", "(?!)"
_BYTES = [re.escape(chr(byte)) for byte in range(256)]
_WILD = re.compile(rb"[*?[\\]")
_STAR_RUN = re.compile(rb"\*+")
_GRAPHIC = string.ascii_letters + string.digits + string.punctuation
#: Git's own, which depend on no locale.
_CLASSES = {
    name.encode(): sum(1 << ord(member) for member in members)
    for name, members in {
        "alnum": string.ascii_letters + string.digits,
        "alpha": string.ascii_letters,
        "blank": " \t",
        "cntrl": "".join(map(chr, [*range(32), 127])),
        "digit": string.digits,
        "graph": _GRAPHIC,
        "lower": string.ascii_lowercase,
        "print": _GRAPHIC + " ",
        "punct": string.punctuation,
        "space": " \t\n\r",
        "upper": string.ascii_uppercase,
        "xdigit": string.hexdigits,
    }.items()
}


class Pattern:
    """A line of an ignore file that is neither blank nor a comment."""

    def __init__(self, line: bytes) -> None:
        self.pattern = line
        #: False if it starts with "!", and so brings back what it matches.
        self.is_exclude = not line.startswith(b"!")
        self._folders_only = line.endswith(b"/")
        glob = line.removeprefix(b"!").removesuffix(b"/")
        self._is_anchored = b"/" in glob
        self._glob = glob = glob.removeprefix(b"/")
        self._is_literal = not _WILD.search(glob)
        is_suffix = glob[:1] == b"*" and not _WILD.search(glob, 1)
        self._suffix = glob[1:] if is_suffix and not self._is_anchored else None

    def matches(self, path: bytes, is_folder: bool) -> bool:
        """`path` is relative to the folder of the ignore file."""
        if self._folders_only and not is_folder:
            return False
        if self._suffix is not None:
            return path.endswith(self._suffix)
        if not self._is_anchored:
            path = path.rpartition(b"/")[2]
        if self._is_literal:
            return path == self._glob
        # The length comes first, so that an absurdly long pattern is never compiled.
        return len(path) >= self._shortest and bool(self._expression.match(path + b"/"))

    @functools.cached_property
    def _shortest(self) -> int:
        """No shorter path can match."""
        tokens = _tokens(self._glob)
        return sum(token not in (_STAR, _STARS, _SLASH) for token in tokens)

    @functools.cached_property
    def _expression(self) -> re.Pattern[bytes]:
        """Matches a path in which every segment, the last too, ends with a slash."""
        first, *later = _runs(self._glob)
        skip = "(?:[^/]*+/)*?"
        middle = "".join(f"(?>{skip}{run})" for run in later[:-1])
        last = skip + later[-1] if later else ""
        return re.compile(rf"{first}{middle}{last}\Z".encode("latin-1"))


def _runs(glob: bytes) -> list[str]:
    """Return an expression for each run of segments that ``**`` separates."""
    runs: list[list[str]] = [[]]
    segment: list[str] = []
    for token in [*_tokens(glob), None]:
        if token not in (_SLASH, _ESCAPED_SLASH, None):
            segment.append(token or "")
            continue
        if segment != [_STARS]:
            runs[-1].append(_segment(segment))
        else:
            if token != _SLASH:  # only "**/" can stand for no segment at all
                runs[-1].append(_segment([_STAR]))
            if runs[-1] or len(runs) == 1:
                runs.append([])
        segment = []
    return ["".join(run) for run in runs]


def _segment(tokens: list[str]) -> str:
    pieces: list[list[str]] = [[]]
    for token in tokens:
        if token in (_STAR, _STARS):
            pieces.append([])
        else:
            pieces[-1].append(token)
    first, *later = map("".join, pieces)
    if not later:
        return first + "/"
    middle = "".join(f"(?>[^/]*?{piece})" for piece in later[:-1])
    return f"(?>{first}{middle}[^/]*{later[-1]}/)"


def _tokens(glob: bytes) -> Iterator[str]:
    at = 0
    while at < len(glob):
        char = glob[at : at + 1]
        if char == b"*" and (stars := _STAR_RUN.match(glob, at)):
            token, at = _STAR if len(stars[0]) == 1 else _STARS, stars.end()
        elif char == b"[":
            token, at = _bracket(glob, at + 1)
        elif char != b"\\":
            token, at = _ANY if char == b"?" else _BYTES[char[0]], at + 1
        elif escaped := glob[at + 1 : at + 2]:
            token, at = (
                _ESCAPED_SLASH if escaped == b"/" else _BYTES[escaped[0]],
                at + 2,
            )
        else:
            token, at = _NEVER, at + 1
        yield token


def _bracket(glob: bytes, at: int) -> tuple[str, int]:
    """Read what follows "[", and return where it ends. A bad one matches nothing."""
    is_negated = glob[at : at + 1] in (b"!", b"^")
    start = at = at + is_negated
    members, closing = 0, -1  # a bit for each byte, and where the next "]" is
    low: int | None = None
    while at < len(glob):
        if glob[at] == ord("]") and at > start:
            return _one_of(~members if is_negated else members), at + 1
        if closing <= at and (closing := glob.find(b"]", at + 1)) < 0:
            break
        if glob.startswith(b"[:", at) and glob.endswith(b":", at + 2, closing):
            if (named := _CLASSES.get(glob[at + 2 : closing - 1])) is None:
                break
            members, low, at = members | named, None, closing + 1
        elif glob[at] == ord("-") and low is not None and closing > at + 1:
            at += 1 + (glob[at + 1] == ord("\\"))
            members |= max((2 << glob[at]) - (1 << low), 0)
            low, at = None, at + 1
        else:
            at += glob[at] == ord("\\")
            members, low, at = members | 1 << glob[at], glob[at], at + 1
    return _NEVER, len(glob)


@functools.lru_cache(256)
def _one_of(members: int) -> str:
    bits = f"{members & ~(1 << ord('/')) & (1 << 256) - 1:b}"[::-1]
    spans = (run.span() for run in re.finditer("1+", bits))
    ranges = "".join(f"{_BYTES[start]}-{_BYTES[end - 1]}" for start, end in spans)
    return f"[{ranges}]" if ranges else _NEVER
