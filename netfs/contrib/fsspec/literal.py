"""Keeps fsspec's copies from taking a name such as ``scan[1].pdf`` for a pattern."""

import os
from glob import has_magic
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.utils import stringify_path


def pair_up(
    origin: AbstractFileSystem,
    source: Any,
    destination: AbstractFileSystem,
    target: Any,
    recursive: bool,
    maxdepth: int | None,
) -> tuple[Any, Any]:
    """Return two lists of files, which fsspec takes as they are, for such a source.

    Any other is returned with its target, unchanged.
    """
    if not isinstance(target, str | os.PathLike):
        return source, target
    is_list = not isinstance(source, str | os.PathLike)
    given = [stringify_path(each) for each in (source if is_list else [source])]
    tops = [origin._strip_protocol(each) for each in given]
    if not (any(map(has_magic, tops)) and all(map(origin.exists, tops))):
        return source, target
    where = destination._strip_protocol(target := stringify_path(target))
    goes_inside = is_list or target.endswith("/") or destination.isdir(where)
    sources, targets = [], []
    for asked, top in zip(given, tops, strict=True):
        is_folder, new = origin.isdir(top), where
        if goes_inside and not (is_folder and asked.endswith("/")):
            new = f"{where}/{top.rpartition('/')[2]}"
        below = origin.find(top, maxdepth) if is_folder and recursive else []
        for name in below if is_folder else [top]:
            sources.append(name)
            targets.append(new + name.removeprefix(top))
    return sources, targets
